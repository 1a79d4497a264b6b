#include "http/guard.h"

#include <arpa/inet.h>

#include "base/base64.h"
#include "http/text.h"

struct authority {
    struct bytes name; /* an IPv6 address keeps its brackets */
    bool has_port;
};

static struct authority split_authority(struct bytes text) {
    size_t end = text.length;
    while (end > 0 && text.data[end - 1] >= '0' && text.data[end - 1] <= '9') end--;
    struct authority authority = {text, end > 0 && text.data[end - 1] == ':'};
    if (authority.has_port) authority.name.length = end - 1;
    if (authority.name.length && text.data[authority.name.length - 1] == '.') authority.name.length--;
    return authority;
}

static bool is_same_text(struct bytes a, struct bytes b) {
    return a.length == b.length && strncasecmp(a.data, b.data, a.length) == 0;
}

/* These are the names that no attacker can point at us through DNS. */
static bool is_address_or_localhost(struct bytes name) {
    bool is_ipv6 = name.length > 2 && name.data[0] == '[' && name.data[name.length - 1] == ']';
    if (is_ipv6) name = text_take(&(struct bytes){name.data + 1, name.length - 2}, '%');
    char text[INET6_ADDRSTRLEN] = "";
    if (name.length >= sizeof text) return false;
    bytes_copy(text, name);
    struct in6_addr address;
    return inet_pton(is_ipv6 ? AF_INET6 : AF_INET, text, &address) == 1 || bytes_are_word(name, "localhost");
}

static bool is_listed(const struct known_hosts *hosts, struct bytes name) {
    for (size_t i = 0; i < hosts->count; i++)
        if (is_same_text(name, split_authority(bytes_of(hosts->names[i])).name)) return true;
    return false;
}

static bool check_host(const struct known_hosts *hosts, const struct head *head, struct refusal *refusal) {
    if (!head->host.data) return true; /* no browser leaves it out */
    struct bytes name = split_authority(head->host).name;
    if (is_address_or_localhost(name) || is_listed(hosts, name)) return true;
    bool is_bracketed = name.length > 2 && name.data[0] == '[' && name.data[name.length - 1] == ']';
    if (!is_bracketed && !text_is_made_of(name, "-._~%!$&'()*+,;="))
        return refusal_set(refusal, STATUS_BAD_REQUEST, "the host must be NAME or NAME:PORT, not '%.*s'",
                           QUOTED(head->host));
    return refusal_set(
        refusal, STATUS_FORBIDDEN,
        "mayfly does not answer to the name '%.*s'. If the name is yours, add it to http_hosts "
        "(--http-hosts or MAYFLY_HTTP_HOSTS)",
        QUOTED(name));
}

static bool is_own_origin(const struct known_hosts *hosts, const struct head *head) {
    struct bytes rest = head->origin;
    struct bytes scheme = text_take(&rest, '/');
    if ((!text_is(scheme, "http:") && !text_is(scheme, "https:")) || text_take(&rest, '/').length)
        return false;
    if (!head->host.data) return false;
    if (is_same_text(rest, head->host)) return true;
    /* Behind a proxy, Host may be our own address, or lack the port. */
    struct authority origin = split_authority(rest);
    struct authority host = split_authority(head->host);
    bool is_other_port = host.has_port && is_same_text(origin.name, host.name);
    return !is_other_port && !is_address_or_localhost(origin.name) && is_listed(hosts, origin.name);
}

static bool check_site(const struct known_hosts *hosts, const struct head *head, struct refusal *refusal) {
    if (text_is(head->fetch_site, "same-origin")) return true;
    if (head->origin.data && !is_own_origin(hosts, head))
        return refusal_set(refusal, STATUS_FORBIDDEN,
                           "a page from '%.*s' may not use mayfly. If that is your proxy, add its name to "
                           "http_hosts",
                           QUOTED(head->origin));
    /* An image or a script is fetched with no Origin. A link to the dashboard is fine. */
    bool follows_link = text_is(head->fetch_mode, "navigate") && text_is(head_path(head->target), "/");
    if (!head->fetch_site.data || text_is(head->fetch_site, "none") || follows_link) return true;
    return refusal_set(refusal, STATUS_FORBIDDEN, "another site's page may not use mayfly");
}

/* False if the header has no password. Basic's user name is ignored. */
static bool read_password(struct bytes header, char decoded[HEAD_MAX_HEADER_BYTES], struct bytes *password) {
    if (!header.data) return false;
    struct bytes scheme = text_take(&header, ' ');
    *password = text_trim(header);
    if (bytes_are_word(scheme, "bearer")) return true;
    size_t length = 0;
    if (!bytes_are_word(scheme, "basic") || !base64_decode(*password, decoded, &length)) return false;
    *password = (struct bytes){decoded, length};
    text_take(password, ':');
    return true;
}

static bool check_password(struct executor *executor, const char *peer, const struct head *head,
                           struct admission *admission) {
    char decoded[HEAD_MAX_HEADER_BYTES];
    struct bytes guess;
    if (!executor->options.has_password) return true;
    if (!read_password(head->authorization, decoded, &guess))
        return refusal_set(&admission->refusal, STATUS_UNAUTHORIZED,
                           "the password is needed: curl -u :PASSWORD, or Authorization: Bearer PASSWORD");
    struct password_verdict verdict =
        password_check(&executor->service->password, peer, guess, store_now_ms(executor->access));
    admission->answer_at_ms = verdict.answer_at_ms;
    return verdict.right || refusal_set(&admission->refusal, STATUS_UNAUTHORIZED, "the password is wrong");
}

static bool check_protection(const struct service_options *options, struct visitor visitor,
                             struct refusal *refusal) {
    if (!options->protected_mode || options->has_password || visitor.is_local) return true;
    return refusal_set(
        refusal, STATUS_FORBIDDEN,
        "mayfly is in protected mode: it has no password, so it serves only clients on its own "
        "machine. Set one (--password, MAYFLY_PASSWORD or password_file), or, on a network "
        "that you trust, start it with --protected-mode off");
}

static bool check_method_and_body(const struct service_options *options, const struct head *head,
                                  struct refusal *refusal) {
    bool is_put = text_is(head->method, "PUT"), is_delete = text_is(head->method, "DELETE");
    /* Ignoring either of these two headers would destroy a value that the client meant to keep. */
    if (is_put && head->has_content_range)
        return refusal_set(refusal, STATUS_BAD_REQUEST,
                           "a PUT stores a whole value, and takes no Content-Range");
    if ((is_put || is_delete) && head->has_webdav_condition)
        return refusal_set(refusal, STATUS_BAD_REQUEST, "mayfly does not know the header If; use If-Match");
    if (is_put)
        return head->content_length <= options->max_value_bytes ||
               refusal_for_value_size(refusal, options->max_value_bytes);
    if (!text_is(head->method, "GET") && !text_is(head->method, "HEAD") && !is_delete)
        return refusal_set(refusal, STATUS_METHOD_NOT_ALLOWED,
                           "the methods are GET, HEAD, PUT and DELETE; to store a value, use curl -X PUT");
    if (head->content_length == 0 && !head->is_chunked) return true;
    return refusal_set(refusal, STATUS_BAD_REQUEST, "only PUT takes a body");
}

void guard_check(struct executor *executor, const struct known_hosts *hosts, struct visitor visitor,
                 const struct head *head, struct admission *admission) {
    struct refusal *refusal = &admission->refusal;
    struct bytes path = head_path(head->target);
    /* Load balancers probe these two paths under host names of their own, and the answers give nothing away.
     */
    bool is_probe = (text_is(path, "/healthz") || text_is(path, "/livez")) && !text_is(head->method, "PUT");
    admission->is_probe = is_probe;
    admission->answer_at_ms = 0;
    admission->granted = check_protection(&executor->options, visitor, refusal) &&
                         (is_probe || (check_host(hosts, head, refusal) && check_site(hosts, head, refusal) &&
                                       check_password(executor, visitor.peer, head, admission))) &&
                         check_method_and_body(&executor->options, head, refusal);
}
