"""`fit` for a deterministic model: a Gaussian approximation to its posterior."""

from torchbgc.api.job import Job
from torchbgc.api.paths import fingerprints, where_it_ran
from torchbgc.api.sampling import posterior_groups
from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.methods.ascent import elbo_group
from torchbgc.methods.posterior import LogPosterior, fit_gaussian
from torchbgc.methods.proposals import normals
from torchbgc.results.run import Run
from torchbgc.systems.box.system import Problem


def fit_deterministic(job: Job, steps: int) -> Run:
    problem = Problem(*job.state_space(), job.compute)
    if not len(problem.space):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Free one with --prior.")
    fit, ascent = fit_gaussian(
        LogPosterior(problem),
        job.seed,
        steps,
        job.checkpoint,
        job.identity(*fingerprints(problem)),
        job.progress,
    )
    u = fit.mean + normals(random_source(job.seed, "draws"), fit.mean, 4000, len(fit.mean)) @ fit.root.T
    groups = posterior_groups(job, problem, problem.space.constrain(u)[None].cpu().numpy(), 400) | {
        "elbo": elbo_group([ascent])
    }
    facts = {
        "elbo": ascent.level,
        "steps": len(ascent.elbo),
        "converged": ascent.converged,
        **where_it_ran(problem),
    }
    note = (
        "This is a Gaussian approximation, which misses curved ridges and is often too narrow. `sample` is "
        "exact."
    )
    return job.finish("svi", groups, {"steps": steps}, facts, ascent.problems, [note])
