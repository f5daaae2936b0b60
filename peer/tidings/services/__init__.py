"""What a running peer does for its users, whether they come through `Peer` or over HTTP."""
