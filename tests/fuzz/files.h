/* Writes a data directory from a script, with sound checksums, then verifies it and loads it. Damage must
 * not make the load fail, the two must agree, and no entry may change when it is written again.
 *
 *   @@I @@C @@S @@E   a block of that kind, with the text as its payload
 *   @@L               a block of changes is lost here
 *   @@R               the text, as it is
 *   @@H               the text is XORed into the fields of the file's header
 *   @@X               two bytes say where in the finished file a byte is flipped
 *   @@K               two bytes say where it is cut
 *   @@J               the file ends, and a journal continues it */
#pragma once

#include "persist/file.h"

void files_fuzz(enum file_kind first_file, struct bytes text);
