/* Lets a test read what was logged. Each test is a process of its own, so nothing has to be undone. */
#pragma once

/* Sends standard error to a file in memory, until captured_log. */
void capture_log(void);

/* What was written since. Valid until the next call. */
const char *captured_log(void);
