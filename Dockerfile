# A release has this image as an archive for `docker load`. packaging/build-image makes that without Docker.
# From source:    docker build -t metergate:0.2.0 .
# Both CPUs:      docker buildx build --platform linux/amd64,linux/arm64 -t metergate:0.2.0 .
# From a binary:  docker build --build-context binary=DIR --build-arg SOURCE=prebuilt -t metergate:0.2.0 .
#                 where DIR holds the `metergate` that packaging/build-static made.
ARG SOURCE=compiled

# Runs on the builder's own CPU and cross-compiles, which is far quicker than emulation.
FROM --platform=$BUILDPLATFORM docker.io/library/rust:1.95-bookworm AS build
ARG BUILDARCH
ARG TARGETARCH
# hadolint ignore=DL3008
RUN if [ "$TARGETARCH" != "$BUILDARCH" ]; then \
        apt-get update \
        && apt-get install -y --no-install-recommends "crossbuild-essential-$TARGETARCH" \
        && rm -rf /var/lib/apt/lists/* \
        && rustup target add x86_64-unknown-linux-gnu aarch64-unknown-linux-gnu; \
    fi
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,target=/src/target,sharing=locked \
    binary=$(packaging/build-static "$TARGETARCH") && cp "$binary" /metergate

FROM scratch AS compiled
COPY --from=build /metergate /metergate

FROM scratch AS prebuilt
# hadolint ignore=DL3022
COPY --from=binary --chmod=755 metergate /metergate

# hadolint ignore=DL3006
FROM $SOURCE
LABEL org.opencontainers.image.title="metergate" \
      org.opencontainers.image.description="Polls legacy power meters and publishes them to MQTT" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
# Time zones and CA roots are inside the binary.
COPY LICENSE-APACHE LICENSE-MIT /
# A new volume takes its owner from this folder, and there is no shell to make one with.
COPY --chown=65532:65532 packaging/data/ /var/lib/metergate/
USER 65532:65532
WORKDIR /var/lib/metergate
VOLUME /var/lib/metergate
ENV PATH=/ \
    METERGATE_CONFIG=/etc/metergate/metergate.toml \
    STATE_DIRECTORY=/var/lib/metergate
# The page, and the usual port of a udp-listen:// bus.
EXPOSE 9480 4713/udp
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["/metergate", "health"]
ENTRYPOINT ["/metergate"]
CMD ["run"]
