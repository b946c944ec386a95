"""How items flow through the graph: its two own streamz nodes, and the credits that give backpressure."""
