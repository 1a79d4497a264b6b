/* The part of Criterion that the store's tests use. Criterion itself starts each test with exec, which under
 * qemu-user would need binfmt_misc, and so root. */
#pragma once

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A suite is one with no name. */
struct test {
    const char *suite, *name;
    void (*run)(void), (*init)(void), (*fini)(void);
    double timeout;
};

void test_register(struct test test);
_Noreturn void test_fail(const char *file, int line, const char *condition);

#define TestSuite(suite_name, ...)                                                                           \
    __attribute__((constructor)) static void register_##suite_name(void) {                                   \
        test_register((struct test){.suite = #suite_name, __VA_ARGS__});                                     \
    }

#define Test(suite_name, test_name, ...)                                                                     \
    static void suite_name##_##test_name(void);                                                              \
    __attribute__((constructor)) static void register_##suite_name##_##test_name(void) {                     \
        test_register((struct test){                                                                         \
            .suite = #suite_name, .name = #test_name, .run = suite_name##_##test_name, __VA_ARGS__});        \
    }                                                                                                        \
    static void suite_name##_##test_name(void)

#define cr_assert(condition, ...)                                                                            \
    ((condition) ? (void)0 : (printf(" " __VA_ARGS__), test_fail(__FILE__, __LINE__, #condition)))

#define cr_skip_test(reason) (printf("skipped %s: %s\n", __func__, reason), exit(EXIT_SUCCESS))

#define cr_assert_fail(...) cr_assert(false, __VA_ARGS__)
#define cr_assert_not(condition, ...) cr_assert(!(condition), __VA_ARGS__)
#define cr_assert_null(pointer, ...) cr_assert((pointer) == NULL, __VA_ARGS__)
#define cr_assert_not_null(pointer, ...) cr_assert((pointer) != NULL, __VA_ARGS__)
#define cr_assert_eq(one, other, ...) cr_assert((one) == (other), __VA_ARGS__)
#define cr_assert_neq(one, other, ...) cr_assert((one) != (other), __VA_ARGS__)
#define cr_assert_lt(one, other, ...) cr_assert((one) < (other), __VA_ARGS__)
#define cr_assert_leq(one, other, ...) cr_assert((one) <= (other), __VA_ARGS__)
#define cr_assert_gt(one, other, ...) cr_assert((one) > (other), __VA_ARGS__)
#define cr_assert_geq(one, other, ...) cr_assert((one) >= (other), __VA_ARGS__)
#define cr_assert_str_eq(one, other, ...) cr_assert(strcmp(one, other) == 0, __VA_ARGS__)
#define cr_assert_arr_eq(one, other, bytes, ...) cr_assert(memcmp(one, other, bytes) == 0, __VA_ARGS__)

/* Criterion goes on after one of these has failed. Here the test ends. */
#define cr_expect cr_assert
#define cr_expect_not cr_assert_not
#define cr_expect_null cr_assert_null
#define cr_expect_not_null cr_assert_not_null
#define cr_expect_eq cr_assert_eq
#define cr_expect_neq cr_assert_neq
#define cr_expect_lt cr_assert_lt
#define cr_expect_leq cr_assert_leq
#define cr_expect_gt cr_assert_gt
#define cr_expect_geq cr_assert_geq
#define cr_expect_str_eq cr_assert_str_eq
