"""Events, detector geometry, selection and the simulator."""
