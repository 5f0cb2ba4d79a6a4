"""From a sample and a test to a fit: which sets are tested, where, and what follows."""
