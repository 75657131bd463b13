"""Transport: the linear response of a dot and of a lattice, and the steady state of a dot under bias."""

from triqs_vca.transport.bias_scans import steady_state_scan
from triqs_vca.transport.dot_response import LinearResponse, linear_response
from triqs_vca.transport.lattice_response import optical_conductivity, resistivity
from triqs_vca.transport.leads import Lead
from triqs_vca.transport.steady import SteadyState, steady_state

__all__ = [
    "Lead",
    "LinearResponse",
    "SteadyState",
    "linear_response",
    "optical_conductivity",
    "resistivity",
    "steady_state",
    "steady_state_scan",
]
