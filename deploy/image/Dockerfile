# One Tidings peer. From the repository's root:
#   docker build -f deploy/image/Dockerfile -t tidings:local .
# The base needs Python 3.11 or later, pip and bash. With no image registry, see build-offline.
ARG BASE=python:3.11-slim
FROM ${BASE}

# The public base has no bytecode for the standard library, and a peer cannot write any.
RUN python -m compileall -q -j 0 -x '/(site-packages|dist-packages|tests?|lib2to3|idlelib)/' \
      "$(python -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')" \
 && echo 'tidings:x:10001:10001::/data:/bin/false' >> /etc/passwd \
 && echo 'tidings:x:10001:' >> /etc/group \
 && mkdir -p /data /run/tidings /shared \
 && chown 10001:10001 /data /run/tidings /shared
ENV TIDINGS_DATA_DIR=/data TIDINGS_HTTP=0.0.0.0:7480
VOLUME /data
EXPOSE 7400 7480
# Bash alone asks, because hundreds of interpreters starting over and over would eat the host.
HEALTHCHECK --interval=30s --timeout=10s --start-period=2m CMD ["bash", "-c", \
  "exec 3<>/dev/tcp/127.0.0.1/${TIDINGS_HTTP##*:} && printf 'GET /readyz HTTP/1.0\\r\\nHost: localhost\\r\\n\\r\\n' >&3 && read -r _ status _ <&3 && [ \"$status\" = 200 ]"]
ENTRYPOINT ["tidings"]
CMD ["serve"]

# The context is the source tree, or the wheel that `tidings-lab image` makes of itself.
COPY . /usr/src/tidings
RUN cd /usr/src/tidings \
 && python -m pip install --no-cache-dir --compile --root-user-action=ignore "$(ls ./*.whl 2>/dev/null || echo .)" \
 && cat /proc/sys/kernel/random/uuid > /usr/build-id
USER 10001:10001
