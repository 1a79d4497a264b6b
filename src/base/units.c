#include "base/units.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/compiler.h"

/* A list of units starts with the one that a bare number has, and ends with a NULL name. Of those with
 * one factor, the first is the one printed. */
struct unit {
    const char *name;
    uint64_t factor;
};

#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define GIB (MIB * KIB)
#define TIB (GIB * KIB)

static const struct unit milliseconds[] = {
    {"s", 1000}, {"ms", 1}, {"m", 60000}, {"h", 3600000}, {"d", 86400000}, {NULL, 0},
};

static const struct unit microseconds[] = {
    {"s", 1000000},    {"us", 1},          {"ms", 1000}, {"m", 60000000},
    {"h", 3600000000}, {"d", 86400000000}, {NULL, 0},
};

static const struct unit sizes[] = {
    {"", 1},     {"b", 1},     {"kb", KIB},  {"k", KIB},  {"kib", KIB}, {"ki", KIB},  {"mb", MIB},
    {"m", MIB},  {"mib", MIB}, {"mi", MIB},  {"gb", GIB}, {"g", GIB},   {"gib", GIB}, {"gi", GIB},
    {"tb", TIB}, {"t", TIB},   {"tib", TIB}, {"ti", TIB}, {NULL, 0},
};

static bool take_byte(struct bytes *text, char byte) {
    if (text->length == 0 || text->data[0] != byte) return false;
    *text = (struct bytes){text->data + 1, text->length - 1};
    return true;
}

static struct bytes take_digits(struct bytes *text) {
    struct bytes digits = {text->data, 0};
    while (digits.length < text->length && text->data[digits.length] >= '0' &&
           text->data[digits.length] <= '9')
        digits.length++;
    if (digits.length) *text = (struct bytes){text->data + digits.length, text->length - digits.length};
    return digits;
}

static const struct unit *find_unit(const struct unit *units, struct bytes name) {
    if (name.length == 0) return units;
    take_byte(&name, ' ');
    for (; units->name && name.length; units++)
        if (bytes_are_word(name, units->name)) return units;
    return NULL;
}

/* 0.digits times factor, rounded up. Long multiplication keeps it exact for any number of digits. */
static uint64_t scale_fraction(struct bytes digits, uint64_t factor) {
    uint64_t carry = 0;
    bool inexact = false;
    for (size_t i = digits.length; i-- > 0;) {
        carry += (uint64_t)(digits.data[i] - '0') * factor;
        inexact |= carry % 10 != 0;
        carry /= 10;
    }
    return carry + inexact;
}

static enum units_result parse_amount(struct bytes text, const struct unit *units, int64_t *amount) {
    struct bytes whole = take_digits(&text);
    struct bytes fraction = take_byte(&text, '.') ? take_digits(&text) : (struct bytes){"", 0};
    const struct unit *unit = find_unit(units, text);
    if (!unit || whole.length + fraction.length == 0) return UNITS_MALFORMED;

    int64_t total = 0;
    for (size_t i = 0; i < whole.length; i++)
        if (__builtin_mul_overflow(total, 10, &total) ||
            __builtin_add_overflow(total, whole.data[i] - '0', &total))
            return UNITS_OUT_OF_RANGE;
    if (__builtin_mul_overflow(total, unit->factor, &total) ||
        __builtin_add_overflow(total, scale_fraction(fraction, unit->factor), &total))
        return UNITS_OUT_OF_RANGE;
    *amount = total;
    return UNITS_OK;
}

static enum units_result parse_signed_amount(struct bytes text, const struct unit *units, int64_t *amount) {
    bool negative = take_byte(&text, '-');
    enum units_result result = parse_amount(text, units, amount);
    if (result == UNITS_OK && negative) *amount = -*amount;
    return result;
}

OUT_OF_LINE enum units_result units_parse_duration(struct bytes text, int64_t *duration_ms) {
    return parse_signed_amount(text, milliseconds, duration_ms);
}

enum units_result units_parse_duration_us(struct bytes text, int64_t *duration_us) {
    return parse_signed_amount(text, microseconds, duration_us);
}

enum units_result units_parse_size(struct bytes text, uint64_t *size) {
    int64_t amount = 0;
    enum units_result result = parse_amount(text, sizes, &amount);
    if (result == UNITS_OK) *size = (uint64_t)amount;
    return result;
}

static char *format_amount(char *out, const char *sign, uint64_t amount, const struct unit *units) {
    struct unit best = {"", 0};
    for (; units->name && amount; units++)
        if (amount % units->factor == 0 && units->factor > best.factor) best = *units;
    (void)snprintf(out, UNITS_TEXT_BYTES, "%s%" PRIu64 "%s", sign, best.factor ? amount / best.factor : 0,
                   best.name);
    return out;
}

static char *format_signed_amount(char *out, int64_t amount, const struct unit *units) {
    return amount < 0 ? format_amount(out, "-", -(uint64_t)amount, units)
                      : format_amount(out, "", (uint64_t)amount, units);
}

char *units_format_duration(char out[UNITS_TEXT_BYTES], int64_t duration_ms) {
    return format_signed_amount(out, duration_ms, milliseconds);
}

char *units_format_duration_us(char out[UNITS_TEXT_BYTES], int64_t duration_us) {
    return format_signed_amount(out, duration_us, microseconds);
}

OUT_OF_LINE char *units_format_size(char out[UNITS_TEXT_BYTES], uint64_t size) {
    return format_amount(out, "", size, sizes);
}
