"""The paper's whole schedule, from the datasets to one report."""
