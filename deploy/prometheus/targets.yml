# The HTTP address of each peer. Prometheus notices a change to this file by itself.
- targets:
    - 127.0.0.1:7480
