#include "server/tls.h"

#include <stddef.h>

#ifdef MAYFLY_TLS

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <string.h>

#include "base/log.h"

const char *tls_take_error(void) {
    unsigned long first = ERR_get_error();
    ERR_clear_error();
    const char *reason =
        ERR_GET_LIB(first) == ERR_LIB_SYS ? strerror(ERR_GET_REASON(first)) : ERR_reason_error_string(first);
    return reason ? reason : "unknown error";
}

/* Without this, OpenSSL would ask for a passphrase on the terminal. */
static int refuse_passphrase(char *passphrase, int size, int is_writing, void *was_asked) {
    (void)is_writing;
    if (size > 0) *passphrase = '\0';
    *(bool *)was_asked = true;
    return -1;
}

static bool use_certificate(SSL_CTX *context, const char *path, struct failure *failure) {
    if (SSL_CTX_use_certificate_chain_file(context, path) != 1)
        return failure_set(failure, "tls_cert: cannot use %s as a PEM certificate: %s", path,
                           tls_take_error());
    const X509 *certificate = SSL_CTX_get0_certificate(context);
    if (X509_cmp_current_time(X509_get0_notAfter(certificate)) < 0)
        log_warning("tls_cert: %s has expired, so clients will refuse it", path);
    return true;
}

static bool use_key(SSL_CTX *context, struct tls_files files, struct failure *failure) {
    const X509 *certificate = SSL_CTX_get0_certificate(context);
    bool is_encrypted = false;
    BIO *file = BIO_new_file(files.key, "r");
    EVP_PKEY *key = file ? PEM_read_bio_PrivateKey(file, NULL, refuse_passphrase, &is_encrypted) : NULL;
    bool is_read = key != NULL;
    bool matches = is_read && X509_check_private_key(certificate, key) == 1;
    bool is_used = matches && SSL_CTX_use_PrivateKey(context, key) == 1;
    EVP_PKEY_free(key);
    BIO_free(file);
    if (is_used) return true;
    const char *reason = tls_take_error();
    if (is_encrypted)
        return failure_set(failure, "tls_key: %s has a passphrase; 'openssl pkey' writes a copy without",
                           files.key);
    if (is_read && !matches)
        return failure_set(failure, "tls_key: %s is not the key of the certificate in %s", files.key,
                           files.certificate);
    return failure_set(failure, "tls_key: cannot use %s as a PEM private key: %s", files.key, reason);
}

static bool require_client_certificates(SSL_CTX *context, const char *path, struct failure *failure) {
    STACK_OF(X509_NAME) *names =
        SSL_CTX_load_verify_locations(context, path, NULL) == 1 ? SSL_load_client_CA_file(path) : NULL;
    if (!names)
        return failure_set(failure, "tls_ca: cannot use %s as PEM certificates: %s", path, tls_take_error());
    SSL_CTX_set_client_CA_list(context, names);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    return true;
}

static bool set_rules(SSL_CTX *context) {
    static const unsigned char name[] = "mayfly";
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION);
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
    /* Clients resume by tickets, which cost no memory here. */
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    /* The system's own configuration may ask for more than 1.2. */
    return (SSL_CTX_get_min_proto_version(context) >= TLS1_2_VERSION ||
            SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION)) &&
           SSL_CTX_set_cipher_list(context, "ECDHE+AESGCM:ECDHE+CHACHA20") &&
           SSL_CTX_set_session_id_context(context, name, sizeof name);
}

static bool configure(SSL_CTX *context, struct tls_files files, struct failure *failure) {
    if (!*files.certificate || !*files.key)
        return failure_set(failure, "a TLS listener needs tls_cert and tls_key");
    if (!context || !set_rules(context))
        return failure_set(failure, "cannot set up OpenSSL: %s", tls_take_error());
    return use_certificate(context, files.certificate, failure) && use_key(context, files, failure) &&
           (!*files.authorities || require_client_certificates(context, files.authorities, failure));
}

SSL_CTX *tls_load(struct tls_files files, struct failure *failure) {
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());
    if (configure(context, files, failure)) return context;
    SSL_CTX_free(context);
    return NULL;
}

void tls_release(SSL_CTX *context) {
    SSL_CTX_free(context);
}

#else

const char *tls_take_error(void) {
    return "this mayfly was built without OpenSSL";
}

struct ssl_ctx_st *tls_load(struct tls_files files, struct failure *failure) {
    (void)files;
    failure_set(failure, "cannot serve TLS: %s", tls_take_error());
    return NULL;
}

void tls_release(struct ssl_ctx_st *context) {
    (void)context;
}

#endif
