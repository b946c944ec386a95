"""IBM Quantum through qiskit-ibm-runtime. Only `hardware.IbmHardware` is meant for other packages."""
