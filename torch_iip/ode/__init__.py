"""Time stepping in torch: schemes, `odeint` and the layer."""
