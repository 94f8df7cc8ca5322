# One image for every role: the operator, the CSI driver and the servers.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked && cp target/release/blobweave /blobweave

FROM debian:bookworm-slim
# The node plugin formats and grows block volumes with these.
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates e2fsprogs xfsprogs \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /blobweave /usr/bin/blobweave
USER 65532:65532
ENTRYPOINT ["blobweave"]
