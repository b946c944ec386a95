"""The stream: feeds, the graph, the cluster, the journal and the run folder. Start at graph.py."""
