"""How items flow through the graph: qstream's own streamz nodes, and the credits that give backpressure."""
