FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked --package espalier-wash

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --create-home --home-dir /var/lib/wash wash
COPY --from=build /source/target/dist/wash /usr/local/bin/wash
USER wash
ENV WASH_HOME=/var/lib/wash
ENTRYPOINT ["wash"]
CMD ["host"]
