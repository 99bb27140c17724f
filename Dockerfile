FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin votp

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home --home-dir /var/lib/votp votp
COPY --from=build /src/target/release/votp /usr/local/bin/votp
USER 10001
ENTRYPOINT ["votp"]
CMD ["serve"]
