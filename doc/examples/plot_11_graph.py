"""
What causes what in a perturbation screen?
==========================================

Six simulated genes, with a control and one experiment on each.
"""

import pandas as pd
from skicp import InvariantGraph
from skicp.datasets import make_perturbation_screen
from skicp.plotting import GraphDisplay

data = make_perturbation_screen(2800, 6, random_state=0)
genes = [f"gene {letter}" for letter in "ABCDEF"]
acts_on = {
    run: [genes[k] for k in nodes] for run, nodes in data.interventions.items()
}

graph = InvariantGraph().fit(
    pd.DataFrame(data.data, columns=genes),
    environment=data.environment,
    interventions=acts_on,
)
graph.summary()

# %%
display = GraphDisplay.from_estimator(graph)

# %%
# Beside the truth:
truth = {(genes[cause], genes[effect]) for cause, effect in data.edges}
print("Wrong:", sorted(set(graph.edges_) - truth))
print("Missed:", sorted(truth - set(graph.edges_)))
