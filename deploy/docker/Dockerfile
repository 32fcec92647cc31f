# deploy/docker/build builds this image, and tags it with the version.
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked -p qdistill --features psk,pkcs11

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends libssl3 && rm -rf /var/lib/apt/lists
RUN useradd --uid 10001 --user-group qdistill && install -d -m 0700 -o qdistill -g qdistill /var/lib/qdistill
COPY --from=build /source/target/release/qdistill /usr/bin/qdistill
COPY deploy/docker/simulated-pair /usr/bin/qdistill-simulated-pair
USER 10001:10001
WORKDIR /var/lib/qdistill
ENTRYPOINT ["qdistill"]
CMD ["serve", "--config", "qdistill.toml"]
