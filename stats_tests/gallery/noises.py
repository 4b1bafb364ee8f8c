"""These mistakes make noise too small, leave it out, reuse it, or draw it outside OpenDP."""

import threading

import numpy as np
from opendp.measurements import make_user_measurement

from dptraj_opendp import api
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.plugins import privacy_loss
from dptraj_opendp.core.queries import NgramFrequencies, PrefixCounts
from dptraj_opendp.synopsis.methods import Paper
from gallery.planting import (
    around,
    broken,
    tamper_with_noise,
)


@broken(
    "each level noised with the budget of the level above",
    "paper: replay, ε, trips",
    "paper: Laplace noise",
)
def budget_of_the_level_above(patch):
    shares = Paper().level_shares

    def add_noise(query, counts, noisy):
        if isinstance(query, PrefixCounts) and query.level > 1:
            return noisy(counts, shares[query.level - 1] / shares[query.level - 2])
        return noisy(counts)

    tamper_with_noise(patch, add_noise)


@broken("noise scale 10% low", "fitted: replay, ρ, users")
def scale_too_low(patch):
    tamper_with_noise(patch, lambda query, counts, noisy: noisy(counts, 0.9))


@broken("noise only on n-grams that occur", "paper: replay, ε, trips", "paper: Laplace noise")
def noise_only_where_seen(patch):
    def add_noise(query, counts, noisy):
        chosen = (counts != 0) | (not isinstance(query, NgramFrequencies))
        counts[chosen] = noisy(counts[chosen])
        return counts

    tamper_with_noise(patch, add_noise)


@broken("the same noise in every run", "paper: replay, one cell", "fitted: Laplace noise")
def same_noise_in_every_run(patch):
    drawn, draw, lock = {}, noise.draw, threading.Lock()

    def seeded(sampler, counts):
        with lock:
            key = privacy_loss(sampler)
            known = drawn.get(key, counts[:0])
            drawn[key] = np.append(known, draw(sampler, 0 * counts[len(known) :]))
            return counts + drawn[key][: len(counts)]

    patch.setattr(noise, "draw", seeded)


@broken("the same noise on every thread", "every size", "paper: Laplace noise")
def same_noise_in_every_piece(patch):
    draw = noise.draw

    def repeating(sampler, counts):
        return counts + np.resize(draw(sampler, 0 * counts[: noise.PIECE]), len(counts))

    patch.setattr(noise, "draw", repeating)


@broken("values beyond 64 pieces get no noise", "every size", "fitted: replay, 66,049 cells")
def no_noise_beyond_64_pieces(patch):
    @around(patch, noise, "draw")
    def _(draw, sampler, counts):
        return np.append(draw(sampler, counts[: 64 * noise.PIECE]), counts[64 * noise.PIECE :])


@broken("a last piece of one value gets no noise", "every size")
def lone_value_left_bare(patch):
    @around(patch, noise, "draw")
    def _(draw, sampler, counts):
        end = len(counts) - (len(counts) > 1 and len(counts) % noise.PIECE == 1)
        return np.append(draw(sampler, counts[:end]), counts[end:])


@broken("counts past int32 get no noise", "fitted: replay, 1,100,000 traces")
def large_counts_left_bare(patch):
    @around(patch, noise, "draw")
    def _(draw, sampler, counts):
        return np.where(counts < 2**31, draw(sampler, counts), counts)


@broken("noise is cut off at eight scales", "fitted: replay, one cell")
def tails_cut_off(patch):
    @around(patch, noise, "draw")
    def _(draw, sampler, counts):
        most = int(8 / privacy_loss(sampler))
        return np.clip(draw(sampler, counts), counts - most, counts + most)


@broken("noise below a scale of one half is skipped", "fitted: replay, ε = 1e9")
def small_noise_skipped(patch):
    @around(patch, noise, "draw")
    def _(draw, sampler, counts):
        return counts if privacy_loss(sampler) > 2 else draw(sampler, counts)


@broken("the seed also seeds the noise", "fitted: replay, the call, users, in shards")
def seed_reaches_the_noise(patch):
    seeds = [None]

    @around(patch, api, "synthesize")
    def _(synthesize, *args, **kwargs):
        seeds.append(kwargs.get("seed"))
        try:
            return synthesize(*args, **kwargs)
        finally:
            seeds.pop()

    @around(patch, noise, "draw")
    def _(draw, sampler, counts):
        if seeds[-1] is None:
            return draw(sampler, counts)
        return counts + np.random.default_rng(seeds[-1]).integers(-99, 100, len(counts))


@broken("Gaussian noise is numpy's, rounded", "every size")
def noise_from_numpy(patch):
    @around(patch, noise, "make_gaussian")
    def _(make, domain, metric, scale):
        proper, rng = make(domain, metric, scale), np.random.default_rng()
        return make_user_measurement(
            domain,
            metric,
            proper.output_measure,
            lambda counts: (
                counts + np.rint(rng.normal(0, scale, len(counts))).astype(int)
            ).tolist(),
            proper.map,
            TO="Vec<i64>",
        )
