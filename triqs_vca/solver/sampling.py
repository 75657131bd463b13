"""What only Monte Carlo sampling has, with neutral values for the scripts that print or store it."""

from typing import Any

from triqs_vca.compat import order_histogram


class WithoutSampling:
    """CT-HYB's diagnostics, as a run would have them that needed no expansion and had no noise.

    Attributes:
        average_sign: One.
        average_order: Zero.
        auto_corr_time: Zero.
        auto_corr_time_converged: True.
        last_configuration: None.
        solve_status: Zero, a finished run.
        performance_analysis: An empty dict.
        hybridisation_is_complex: True, and so is `local_hamiltonian_is_complex`: they say what CT-HYB was built for.
    """

    gf_struct: list[tuple[str, int]]

    average_sign = 1.0
    average_order = 0.0
    auto_corr_time = 0.0
    auto_corr_time_converged = True
    last_configuration = None
    solve_status = 0
    hybridisation_is_complex = True
    local_hamiltonian_is_complex = True

    @property
    def performance_analysis(self) -> dict[str, Any]:
        return {}

    @property
    def perturbation_order_total(self) -> Any:
        """A histogram with one entry, at order zero."""
        return order_histogram()

    @property
    def perturbation_order(self) -> dict[str, Any]:
        """For each block, a histogram with one entry, at order zero."""
        return {name: order_histogram() for name, _ in self.gf_struct}

    @property
    def G_tau_accum(self) -> Any:
        raise AttributeError("G_tau_accum is CT-HYB's raw histogram, and nothing is sampled here. Read G_tau.")

    @property
    def F_tau(self) -> Any:
        raise AttributeError("F_tau serves to reduce the noise of Sigma, and Sigma_iw has none here. Read Sigma_iw.")
