"""Which model: prices, moves, rivals and doubts; the weak form for fields."""
