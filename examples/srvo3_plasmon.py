"""SrVO3 with a plasmon (energies in eV): the bare U is screened below 15 eV, and the spectrum gains satellites.

The boson narrows the band further than the screened interaction alone, by about exp(-(g / w)^2).
"""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, frequencies, kanamori, save
from t2g_band import band, converge

from triqs_vca import VCASolver

SCREENED_U, J, BETA = 3.3, 0.65, 40
PLASMON, COUPLING = 15.0, 9.2
SCREENING = 2 * COUPLING**2 / PLASMON

arguments = command_line(__doc__).parse_args()
figure, (wide, near) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", width_ratios=[2, 1])
w = np.linspace(-25, 40, 6501)
spectra, Z = {}, {}
for label, has_plasmon in (("static", False), ("with the plasmon", True)):
    S = VCASolver(BETA, [("up", 3), ("down", 3)], n_iw=2000)
    first_Sigma = np.full(len(S.G_iw.mesh), (5 * SCREENED_U - 10 * J) / 6)
    if has_plasmon:
        v = frequencies(S.D0_iw["up", "up"]).imag
        for _, block in S.D0_iw:
            block.data[:] = (-SCREENING * PLASMON**2 / (v**2 + PLASMON**2))[:, None, None]
        first_Sigma -= SCREENING / 2
    h_int = kanamori(3, SCREENED_U + has_plasmon * SCREENING, J)  # The bare interaction.
    keywords = {"h_int": h_int, "n_bath": 1 if arguments.quick else None, "verbosity": 0}
    mu = converge(S, first_Sigma, iterations=3 if arguments.quick else 25, **keywords)

    S.solve(**keywords, spectra=True)
    z = w + 0.02j
    spectra[label] = -band(z + mu - S.solution.Sigma(z)["up"][:, 0, 0])[:, 0, 0].imag / np.pi
    Z[label] = S.solution.Z["up"][0]
    wide.semilogy(w, spectra[label], label=f"{label}, Z = {Z[label]:.2f}")
    near.plot(w, spectra[label])

wide.set(xlabel=r"$\omega$ (eV)", ylabel=r"$A(\omega)$ (1/eV)", ylim=(3e-4, 2))
near.set(xlabel=r"$\omega$ (eV)", xlim=(-3.5, 6), ylim=(0, None))
wide.legend()
save(figure, arguments.out, "srvo3_plasmon")
