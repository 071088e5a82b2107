"""The built-in priors, against SciPy's densities. The numbers are copied from the tables in docs/models."""

import math

import pytest
import torch
from scipy import stats

import torchbgc


def log_normals(log_sd, **medians):
    return {name: stats.lognorm(log_sd, scale=median) for name, median in medians.items()}


NPZD = {
    **log_normals(0.1, f_D=0.5),
    **log_normals(0.2, K_W=0.03),
    **log_normals(0.25, mu_E_Z=0.32),
    **log_normals(0.3, a_Ch=0.04, mu_R_N=0.25),
    **log_normals(0.37, mu_lambda_max=0.03),
    **log_normals(0.4, PDF=0.15, ZDF=0.15),
    **log_normals(0.5, mu_r_D=0.1),
    **log_normals(0.63, mu_g_max=1.2),
    **log_normals(0.7, mu_I_Z=4.7),
    **log_normals(1.0, mu_a_N=0.3, mu_m_Q=0.01),
    **log_normals(1.3, mu_Cl_Z=0.2),
    "s_D": stats.norm(5, 1),
}
#: Flat priors are left out.
PRIORS = {
    "npzd": NPZD,
    "npzd-libbi": NPZD | log_normals(0.4, a_Ch=0.02, PDF=0.2, ZDF=0.2),
    "algae": {
        "rhoa": stats.uniform(0, 0.4),
        "k": stats.uniform(0, 20),
        "th": stats.norm(1.14, 0.2),
        "A0": stats.norm(0.77, 2),
        "Z0": stats.norm(1.3, 2),
        "P0": stats.norm(10, 2),
        "sigma2_A": stats.invgamma(4 / 2, scale=4 * 1 / 2),
        "sigma2_Z": stats.invgamma(4 / 2, scale=4 * 1 / 2),
        "sigma2_P": stats.invgamma(4 / 2, scale=4 * 2 / 2),
    },
    "npz": {
        **log_normals(0.5, mu=2, k=0.5, g=1, eps_P=0.02, eps_Z=0.01, eps2_P=0.1, eps2_Z=0.1),
        **log_normals(0.8, sigma_N=0.03, sigma_P=0.03, sigma_Z=0.03, sigma_Phi=0.03),
        **log_normals(1.0, sigma_obs=0.06),
        "gamma": stats.beta(15, 1.95),
        "c": stats.norm(math.log(2), 0.5),
    },
    "hab": {
        **log_normals(0.8, sigma_eta=0.5, sigma_eps=0.7),
        **log_normals(1.0, alpha=0.6, gamma=0.8),
        **log_normals(3.0, b=100),
        "tau0": stats.beta(1.5, 3),
        "tau1": stats.beta(8, 1),
        "mu0": stats.norm(-4, 2),
        "lambda0": stats.norm(0, 1.5),
        "lambda2": stats.norm(0, 0.3),
    },
    "column": {
        "p_max_a": stats.uniform(1, 199),
        "p_max_b": stats.uniform(-1, 1),
        "alpha_P": stats.uniform(0.01, 4.99),
        "G_max": stats.uniform(0.1, 4.9),
        "k_G": stats.uniform(0.01, 2.99),
        "affinity_a": stats.uniform(0.1, 4.9),
        "affinity_b": stats.uniform(-0.5, 0.5),
    },
}


@pytest.mark.parametrize("model", PRIORS)
def test_priors(model):
    parameters = torchbgc.load_model(model).parameters
    for name, wanted in PRIORS[model].items():
        points = wanted.ppf([0.01, 0.4, 0.99])
        found = parameters[name].prior.log_prob(torch.tensor(points))
        assert found.tolist() == pytest.approx(wanted.logpdf(points), abs=1e-5), name
