"""How work runs, whatever it is: workers, the cluster, the cache, progress and the clock."""
