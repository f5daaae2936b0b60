"""The rules of Tidings, with no I/O. `node.Node` is the way in."""
