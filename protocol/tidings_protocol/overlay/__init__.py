"""Who is a neighbour: SwapLinks, the two-hop view, seeds and bare names."""
