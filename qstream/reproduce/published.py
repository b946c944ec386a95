"""The paper, and its figures. They are medians, each with its published range."""

AUTHORS = "Lazar, Giner Olavarrieta, Gatti, Argüelles and Sanz"
TITLE = "New Pathways in Neutrino Physics via Quantum-Encoded Data Analysis"
STATES = "680 (655 to 698)"
BIT_ACCURACY = "84.32% (83.24 to 85.01)"
READOUT_FIDELITY = "100.00% (98.96 to 100.00)"
KS_ORIGINAL = "63.8%"
KS_DECODED = "lost (no figure given)"
