# docs/operations.md says how to run it. The base image has to be Debian or Ubuntu.
ARG BASE_IMAGE=debian:12-slim

FROM ${BASE_IMAGE} AS build
WORKDIR /mayfly
COPY .ci/setup .ci/
COPY Makefile ./
RUN .ci/setup make && make setup SYSTEMD=0
COPY src src
# The daemon loads libssl, Lua and zstd only when it needs them, so ldd has to be shown those.
RUN make -j"$(nproc)" SYSTEMD=0 TLS=1 \
    && install -D -s build/mayfly /image/usr/bin/mayfly \
    && libssl=$(realpath "$(pkg-config --variable=libdir openssl)/libssl.so") \
    && ldd build/mayfly "$libssl" $(make -s script-libraries zstd-library) \
        | grep -oP '(?<!\S)/[^ :]*' | xargs -I {} install -D {} /image{} \
    && mkdir /empty

# Only the daemon, and the libraries that it loads.
FROM scratch
COPY --from=build /image /
COPY --from=build --chown=7411:7411 /empty /data
USER 7411:7411
ENV PATH=/usr/bin MAYFLY_BIND=0.0.0.0 MAYFLY_DATA_DIR=/data
VOLUME /data
EXPOSE 7411
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m CMD ["mayfly", "--ping"]
ENTRYPOINT ["mayfly"]
