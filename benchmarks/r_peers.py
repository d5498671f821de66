"""Item models, groups, dependence, growth and transitions, beside the R package for each.

Every job has a small table, whose figures the tests hold, and a large one, which is timed. It needs
Rscript on the PATH, with mirt, TAM, CDM, poLCA, mclust, lavaan, lme4, depmixS4 and flexmix.

python -m benchmarks.r_peers [small] [JOB ...]
"""

import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pandas as pd

import latentzoo as lz
from benchmarks.harness import measure
from benchmarks.r_tables import (
    DIGITS,
    PATTERN,
    classes,
    curves,
    explained,
    guessed,
    likert,
    lines,
    panel,
    profiles,
    skilled,
    visits,
)


class Job(NamedTuple):
    """The `peer` is R code that fits the table `d`, and gives its log-likelihood and count."""

    model: Any
    roles: dict[str, Any]
    table: Callable[..., pd.DataFrame]
    small: tuple
    large: tuple
    package: str
    peer: str

    def responses(self, frame: pd.DataFrame) -> lz.Responses:
        items = [name for name in frame if name[0] == "q" or name in ("y", "score")]
        return lz.Responses(frame, **{"items": items} | self.roles)


_MIRT = "TOL=1e-5, verbose=FALSE, technical=list(NCYCLES=5000));"
_MIRT += "c(m@Fit$logLik, extract.mirt(m, 'nest'))"
_TWO = "mirt.model(sprintf('A=1-%d\nB=%d-%d\nCOV=A*B', ncol(q) / 2, ncol(q) / 2 + 1, ncol(q)))"
_LAVAAN = (
    "w <- reshape(d, direction='wide', idvar='case', timevar='time'); t <- sort(unique(d$time));"
    "terms <- sapply(0:2, function(k) paste0('c', k, ' =~ ',"
    "paste0(t^k, '*y.', t, collapse=' + ')));"
    "m <- growth(terms, w, missing='ml'); fitMeasures(m, c('logl', 'npar'))"
)
_DEPMIX = (
    "items <- lapply(c(names(q), 'score'), function(n) as.formula(paste(n, '~ 1')));"
    "families <- c(rep(list(multinomial('identity')), 5), list(gaussian()));"
    "m <- fit(depmix(items, d, 3, family=families, ntimes=c(table(d$case)){more}), verbose=FALSE,"
    "emcontrol=em.control(tol=1e-10)); c(logLik(m), freepars(m))"
)
_POLCA = "d, 3, nrep=10, verbose=FALSE, calc.se=FALSE); c(m$llik, m$npar)"
_FLEXMIX = "d, k=2, nrep=10, verbose=FALSE, control=list(tol=1e-10)); c(m@logLik, m@df)"
_DIGITS = "digits <- outer(0:27 %% 7 + 1, c(1, 2, 4), `%/%`) %% 2;"
_TAM = "verbose=FALSE, control=list(nodes=seq(-7, 7, len=41), conv=1e-5, convD=1e-4));"
_TAM += "c(-m$deviance / 2, m$ic$np)"
_LOGLIK = "c(logLik(m), attr(logLik(m), 'df'))"
_CDM = f"progress=FALSE, conv.crit=1e-5); {_LOGLIK}"
_MCLUST = "emControl(tol=1e-9)); c(m$loglik, m$df)"


def _irt(kind: str, model: Any) -> Job:
    peer = f"m <- mirt(q, 1, '{kind}', {_MIRT}"
    return Job(model, {}, likert, (800,), (3000, 30, 5), "mirt", peer)


def _groups(model: Any, traits: str, anchors: str, *size: Any) -> Job:
    alike = f"c('free_means', 'free_var', {anchors})"
    peer = f"m <- multipleGroup(q, {traits}, factor(d$group), invariance={alike}, {_MIRT}"
    return Job(model, {"group": "group"}, likert, *size, "mirt", peer)


def _dosed(model: Any, items: list[str], package: str, peer: str, *size: Any) -> Job:
    roles = {"case": "case", "time": "time", "covariates": ["dose"], "items": items}
    roles["counts"] = [item for item in items if item == "count"]
    return Job(replace(model, outcome_covariates=["dose"]), roles, visits, *size, package, peer)


JOBS = {
    "graded": _irt("graded", lz.LTA(1)),
    "gpcm": _irt("gpcm", lz.LTA(1, item_model="gpcm")),
    "pcm": _irt("Rasch", lz.LTA(1, "rasch", item_model="gpcm")),
    "nominal": _irt("nominal", lz.LTA(1, item_model="nominal")),
    "3pl": Job(
        lz.LTA(1, item_model="3pl"),
        {},
        guessed,
        (3000,),
        (20_000,),
        "mirt",
        f"m <- mirt(q, 1, '3PL', {_MIRT}",
    ),
    "3pl, few rows": Job(
        lz.LTA(1, item_model="3pl"),
        {},
        guessed,
        (1500, 12),
        (600, 32),
        "mirt",
        f"m <- mirt(q, 1, '3PL', {_MIRT}",
    ),
    "rating scale": Job(
        lz.LTA(1, "rasch", item_model="rating_scale"),
        {},
        likert,
        (800,),
        (3000, 30, 5),
        "TAM",
        f"m <- tam.mml(q, irtmodel='RSM', {_TAM}",
    ),
    "latent regression": Job(
        lz.LTA(1, trait_covariates=["x", "group"]),
        {"covariates": ["x", "group"]},
        explained,
        (500,),
        (5000,),
        "mirt",
        f"m <- mirt(q, 1, covdata=d[c('x', 'group')], formula=~ I(x - 40) + group, {_MIRT}",
    ),
    "rasch regression": Job(
        lz.LTA(1, "rasch", trait_covariates=["x", "group"]),
        {"covariates": ["x", "group"]},
        explained,
        (500,),
        (5000,),
        "TAM",
        f"m <- tam.mml(q, Y=cbind(d$x - 40, d$group), {_TAM}",
    ),
    "item covariates": Job(
        lz.LTA(1, "rasch", item_covariates=DIGITS),
        {},
        explained,
        (500,),
        (5000,),
        "TAM",
        f"{_DIGITS} A <- array(0, c(28, 2, 4)); A[, 2, ] <- -cbind(1, digits);"
        f"m <- tam.mml(q, A=A, {_TAM}",
    ),
    "dina": Job(
        lz.DiagnosticClasses(DIGITS),
        {},
        skilled,
        (800,),
        (10_000,),
        "CDM",
        f"{_DIGITS} m <- din(q, digits, {_CDM}",
    ),
    "lcdm": Job(
        lz.DiagnosticClasses(DIGITS, "lcdm"),
        {},
        skilled,
        (3000,),
        (10_000,),
        "CDM",
        f"{_DIGITS} m <- gdina(q, digits, reduced.skillspace=FALSE, calc.se=FALSE, {_CDM}",
    ),
    "pattern": Job(
        lz.LTA(2, pattern=PATTERN),
        {},
        likert,
        (800, 8, 4, 0.5),
        (3000, 8, 4, 0.5),
        "mirt",
        f"m <- mirt(q, {_TWO}, {_MIRT}",
    ),
    "constraints": _irt(
        "graded",
        lz.LTA(1).constrain(
            lz.Equal("slopes", item=["q1", "q2"]), lz.Fixed("slopes", 1, item="q0")
        ),
    )._replace(
        peer="m <- mirt(q, sprintf('F=1-%d\nCONSTRAIN=(2,3,a1)\nSTART=(1,a1,1)\nFIXED=(1,a1)',"
        f"ncol(q)), {_MIRT}"
    ),
    "groups": _groups(lz.LTA(1), "1", "names(q)", (800,), (3000, 20, 5)),
    "one item by group": _groups(
        lz.LTA(1).constrain(lz.ByGroup("slopes", item="q1"), lz.ByGroup("intercepts", item="q1")),
        "1",
        "names(q)[-2]",
        (800,),
        (3000, 20, 5),
    ),
    "pattern by group": _groups(
        lz.LTA(2, pattern=PATTERN), _TWO, "names(q)", (800, 8, 4, 0.5), (3000, 8, 4, 0.5)
    ),
    "classes by group": Job(
        lz.LCA(3),
        {"group": "group"},
        classes,
        (800,),
        (30_000,),
        "poLCA",
        f"m <- poLCA(as.matrix(q) ~ group, {_POLCA}",
    ),
    "dependent pairs": Job(
        lz.LCA(3, dependent_pairs=[("q0", "q1")]),
        {},
        classes,
        (800,),
        (30_000,),
        "poLCA",
        f"q$q1 <- q$q1 + 3 * (q$q0 - 1); m <- poLCA(as.matrix(q[-1]) ~ 1, {_POLCA}",
    ),
    "full covariance": Job(
        lz.LCA(3, covariance="full"),
        {},
        profiles,
        (600,),
        (70_000, 6),
        "mclust",
        f"m <- Mclust(q, 3, 'VVV', verbose=FALSE, control={_MCLUST}",
    ),
    "shared covariance": Job(
        lz.LCA(3, covariance="full", variances="shared"),
        {},
        profiles,
        (600,),
        (70_000, 6),
        "mclust",
        f"m <- Mclust(q, 3, 'EEE', verbose=FALSE, control={_MCLUST}",
    ),
    "known classes": Job(
        lz.LCA(3, covariance="full"),
        {"known_class": "label"},
        profiles,
        (600,),
        (70_000, 6),
        "mclust",
        f"m <- MclustSSC(q, d$label, 3, 'VVV', verbose=FALSE, control={_MCLUST}",
    ),
    "growth": Job(
        lz.GrowthMixture(1, 2, noise="time"),
        {"case": "case", "time": "time"},
        curves,
        (500,),
        (3000, 9),
        "lavaan",
        _LAVAAN,
    ),
    "growth classes": Job(
        lz.GrowthMixture(2, 1, "none", "class"),
        {"case": "case", "time": "time"},
        curves,
        (300, 5, 2),
        (5000, 5, 2),
        "flexmix",
        f"m <- stepFlexmix(y ~ time | case, {_FLEXMIX}",
    ),
    "outcome covariates": _dosed(
        lz.GrowthMixture(1),
        ["level"],
        "lme4",
        f"m <- lmer(level ~ time + dose + (time | case), d, REML=FALSE); {_LOGLIK}",
        (300,),
        (5000,),
    ),
    "binary growth": _dosed(
        lz.GrowthMixture(1).constrain(lz.Fixed("covariances", 0, power=1)),
        ["ill"],
        "lme4",
        f"m <- glmer(ill ~ time + dose + (1 | case), d, binomial, nAGQ=15); {_LOGLIK}",
        (300,),
        (5000,),
    ),
    "classes of counts": _dosed(
        lz.GrowthMixture(2, 1, "none"),
        ["count"],
        "flexmix",
        "shared <- FLXMRglmfix(family='poisson', fixed=~dose);"
        f"m <- stepFlexmix(count ~ time | case, model=shared, {_FLEXMIX}",
        (300, 2),
        (5000, 2),
    ),
    "several outcomes": _dosed(
        lz.GrowthMixture(2, 1, "none"),
        ["count", "ill"],
        "flexmix",
        "both <- list(FLXMRglmfix(count ~ ., family='poisson', fixed=~dose),"
        "FLXMRglmfix(cbind(ill, 1 - ill) ~ ., family='binomial', fixed=~dose));"
        f"m <- stepFlexmix(~ time | case, model=both, {_FLEXMIX}",
        (300, 2),
        (5000, 2),
    ),
    "transitions": Job(
        lz.LatentTransition(3),
        {"case": "case", "time": "time"},
        panel,
        (400,),
        (5000,),
        "depmixS4",
        _DEPMIX.format(more=""),
    ),
    "transition covariates": Job(
        lz.LatentTransition(3),
        {"case": "case", "time": "time", "covariates": ["x"]},
        panel,
        (400,),
        (600,),
        "depmixS4",
        _DEPMIX.format(more=", transition=~x, prior=~x, initdata=d[d$time == 0, ]"),
    ),
    "mixture regression": Job(
        lz.HierarchicalMixture(2, fixed_membership=True, attribute_covariates={"x": {"y": "x"}}),
        {"case": "case", "covariates": ["x"]},
        lines,
        (300,),
        (4000,),
        "flexmix",
        f"m <- stepFlexmix(y ~ x | case, {_FLEXMIX}",
    ),
}


def ours(name: str, size: tuple) -> Callable[[], tuple[float, int]]:
    """Its figures are the log-likelihood and the number of parameters."""

    def work() -> tuple[float, int]:
        fit = lz.fit(job.model, job.responses(frame), progress=False)
        return fit.log_likelihood, fit.n_parameters

    frame = (job := JOBS[name]).table(*size)
    return work


def in_r(frame: pd.DataFrame, package: str, code: str, timeout: int = 300) -> tuple[float, ...]:
    """The seconds that the `code` takes on the table `d`, and then the numbers that it gives."""
    with TemporaryDirectory() as folder:
        frame.to_csv(table := Path(folder, "table.csv"), index=False, na_rep="NA")
        (script := Path(folder, "fit.R")).write_text(
            f"suppressMessages(library({package})); d <- read.csv('{table}')\n"
            "q <- d[startsWith(names(d), 'q')]; set.seed(1)\n"
            f"seconds <- system.time(found <- {{{code}}})[['elapsed']]\n"
            "cat('\\n', format(c(seconds, found), digits=12))"
        )
        done = subprocess.run(
            ["Rscript", script], stdout=subprocess.PIPE, text=True, check=True, timeout=timeout
        )
    return tuple(map(float, done.stdout.splitlines()[-1].split()))


if __name__ == "__main__":
    small = "small" in sys.argv
    for name in [own for own in sys.argv[1:] if own != "small"] or JOBS:
        job = JOBS[name]
        size = job.small if small else job.large
        us = measure(partial(ours, name, size))
        both = (us.seconds, *us.figure), in_r(job.table(*size), job.package, job.peer)
        figures = [
            f"{seconds:6.1f} s {value:14.3f} ({count:.0f})" for seconds, value, count in both
        ]
        print(
            f"{name:22} {figures[0]}   {job.package:9}{figures[1]}",
            f"{both[1][0] / both[0][0]:5.1f}x",
            flush=True,
        )
