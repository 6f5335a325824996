# The bundle is the same for every architecture, so it is built on the builder's own.
FROM --platform=$BUILDPLATFORM docker.io/library/node:24-slim AS build
WORKDIR /build
COPY package.json package-lock.json ./
# The only install script that matters downloads Node, which this image has.
RUN npm ci --ignore-scripts --no-audit --no-fund --no-update-notifier
COPY . .
RUN node scripts/build.ts && rm -r dist/code-cache

# The bundle holds its libraries, so no node_modules is shipped.
FROM docker.io/library/node:24-slim
COPY --from=build /build/dist /opt/drover
COPY LICENSE /opt/drover/
# The code cache is for one architecture, so it is made here.
COPY scripts/code-cache.ts /tmp/build/scripts/
COPY src/cli/script-loader.ts /tmp/build/src/cli/
RUN node /tmp/build/scripts/code-cache.ts /opt/drover && rm -r /tmp/build
# With its own loader and libraries, Node also runs in a team's image, whatever C library that has.
COPY --from=docker.io/library/busybox:stable-musl /bin/busybox /opt/drover-runtime/
COPY scripts/copy-runtime /tmp/
RUN /tmp/copy-runtime /opt/drover-runtime && rm /tmp/copy-runtime
# With an arena for each of Node's threads, a busy worker keeps 10 MiB more.
ENV MALLOC_ARENA_MAX=2
USER 1000:1000
ENTRYPOINT ["node", "/opt/drover/drover.js"]
