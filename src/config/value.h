/* One setting's value, from text and to text. */
#pragma once

#include "config/settings.h"

/* Redis spells some values its own way: sizes in bytes, `yes` for `on`, `noeviction` for `none`. */
enum dialect { DIALECT_MAYFLY, DIALECT_REDIS };

/* On failure nothing changes, and the text reads "expected ..., but got ...": the caller says where. */
bool value_parse(const struct setting *setting, struct settings *settings, struct bytes text,
                 enum dialect dialect, enum setting_source source, struct failure *failure);

/* Appends text that value_parse reads back, except that a secret shows only whether it is set. */
void value_format(const struct setting *setting, const struct settings *settings, enum dialect dialect,
                  struct buffer *out);

/* Appends what the setting takes, such as "a number from 1 to 65535, or off". */
void value_describe(const struct setting *setting, enum dialect dialect, struct buffer *out);
