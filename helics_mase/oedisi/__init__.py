"""An OEDISI component that stands in for `wls_federate`. It needs the `oedisi` extra."""
