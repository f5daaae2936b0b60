"""Where a publisher is, after it has moved (Leontiadis, Dimakopoulos and Pitoura)."""
