/* What the daemon does about scripts when it starts and when it stops. */
#pragma once

#include <stdbool.h>

/* Finds out whether scripts work on this machine, and logs a warning if not. A child process loads the
 * libraries and runs a script, so the daemon keeps none of that memory, and does not wait for the answer.
 *
 * Call it before the workers start. A seccomp filter may punish fork by killing the process. So under a
 * filter, unless `may_fork_under_seccomp`, the daemon itself loads the libraries and unloads them again. */
void script_check_begin(bool may_fork_under_seccomp);

/* For SIGCHLD. Logs what the child has found, if the child has ended. Never waits. */
void script_check_finish(void);

/* From any thread, when the daemon begins to stop. Scripts then have little time left; guard.c says how much.
 */
void script_announce_shutdown(void);
