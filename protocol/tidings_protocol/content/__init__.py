"""How an item is found, copied and kept current (Forsyth and Daudjee)."""
