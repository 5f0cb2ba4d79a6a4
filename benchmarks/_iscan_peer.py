"""Draw one of iSCAN's own systems of 20 nodes, run iSCAN on it, and save both."""

import sys

import iscan
import numpy as np
from iscan.utils import DataGenerator, set_seed

set_seed(int(sys.argv[1]))
generator = DataGenerator(20, 40, "ER")
before, after = generator.sample(1000, num_shifted_nodes=4)
flagged = iscan.est_node_shifts(before, after, eta_G=0.05, eta_H=0.05)[0]
np.savez(sys.argv[2], before=before, after=after, changed=generator.shifted_nodes, flagged=flagged)
