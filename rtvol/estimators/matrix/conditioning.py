"""Stage 2: a sample correlation matrix made fit to invert, without blurring relations that are nearly exact."""

import numpy as np

_TIGHT = 0.9  # a correlation this high is a relation, and not luck
_MOST_PIVOTS = 3
_CROWDED = 0.25  # names for each return, past which a small eigenvalue no longer stands apart from the chance ones
_LEAST = 1e-9  # of a name's variance that is its own, so that even two copies of one price can be inverted
_MOST_REMOVED = 0.9  # of any combination's variance may be put down to noise and staleness
_SIGNIFICANT = 3.5  # standard errors; among hundreds of names, chance reaches three


def as_correlations(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the standard deviations."""
    scale = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    corr = cov / scale / scale[:, None]
    np.fill_diagonal(corr, 1.0)
    return corr, scale


def _shrunk(corr: np.ndarray, n: float) -> np.ndarray:
    """Quadratic-inverse shrinkage of the eigenvalues (Ledoit and Wolf 2022)."""
    (values, vectors), p = np.linalg.eigh(corr), len(corr)
    rank = p if n >= p else max(min(int(n), int(np.sum(values > 100 * _LEAST))), 1)
    inverse, sample = 1 / np.maximum(values[-rank:], _LEAST), values
    crowd = p / max(n, 1.0) if rank == p else p / rank
    apart, blur = inverse - inverse[:, None], inverse * (min(crowd, 1 / crowd) ** 2 / p) ** 0.35
    weights = inverse / (apart**2 + blur**2)
    pull, density = np.mean(weights * apart, axis=1), np.mean(weights * blur, axis=1)
    if rank == p:
        values = 1 / (inverse * ((1 - crowd + crowd * pull) ** 2 + (crowd * density) ** 2))
    else:
        top = 1 / (inverse * (pull**2 + density**2))
        values = np.append(np.full(p - rank, max(1 / ((crowd - 1) * inverse.mean()), values[:-rank].mean())), top)
    if crowd > 2 * _CROWDED:  # the smallest are then nearly all luck
        values = np.clip(values, np.median(values) / 3, p)
    bulk = sample[:-1].mean()  # the formula blurs a factor that stands alone, whose bias is known
    factors = sample > 2 * bulk * (1 + np.sqrt(crowd)) ** 2
    values = np.where(factors, sample - crowd * bulk * (sample < sample[-1]), values)
    values = np.minimum(values, np.maximum(sample, 2 * bulk))  # shrinking never spreads them further
    values[:-1] *= (p - values[-1]) / values[:-1].sum()  # or a swollen bulk would dilute every correlation
    return (vectors * np.maximum(values, _LEAST)) @ vectors.T


def _is_tight(explained: np.ndarray, n: float, tries: int = 1) -> np.ndarray:
    """Even allowing for luck, which leaves a share r of a residual about once in r^(−n/2) tries."""
    luck = max(_SIGNIFICANT / np.sqrt(n), np.log(1000 * tries) / max(n - 2, 1))
    return (1 - explained) * np.exp(2 * luck) < 1 - _TIGHT**2


def _followers(corr: np.ndarray, n: float) -> dict[int, list[int]]:
    """Names that one or two others explain almost wholly, and those others. Earlier names lead."""
    places, off = np.arange(len(corr)), corr - np.eye(len(corr))
    first = np.abs(off).argmax(axis=1)
    own, theirs = corr[places, first], corr[first]
    gains = (corr - own[:, None] * theirs) ** 2 / np.maximum(1 - theirs**2, 1 - _TIGHT**2)
    gains[places, places] = 0
    second = gains.argmax(axis=1)
    gain, found, leading = gains[places, second], dict[int, list[int]](), set[int]()
    for name in np.flatnonzero(_is_tight(own**2 + gain, n, len(corr) ** 3))[::-1].tolist():
        leaders = [int(first[name]), int(second[name])][: 1 + (gain[name] > (1 - own[name] ** 2) / 2)]
        if name not in leading:
            found[name] = list({root: 0 for one in leaders for root in found.get(one, [one])})
            leading.update(found[name])
    return found


def attached(core: np.ndarray, places: np.ndarray, slopes: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The whole matrix, where the names not at `places` are `slopes` on those that are, plus their `own` variance."""
    whole = np.empty((len(core) + len(slopes),) * 2)
    rest, across = np.setdiff1d(np.arange(len(whole)), places), slopes @ core
    whole[np.ix_(places, places)], whole[np.ix_(rest, places)], whole[np.ix_(places, rest)] = core, across, across.T
    whole[np.ix_(rest, rest)] = across @ slopes.T + np.diag(np.maximum(own, _LEAST))
    return whole


def conditioned(corr: np.ndarray, n: float, pivots: int = _MOST_PIVOTS) -> np.ndarray:
    """`n` is the number of independent returns. A name that is the market itself is taken out first, as a factor.

    The diagonal is left as it comes: setting it back to 1 would bend the exact relations.
    """
    if (p := len(corr)) == 1:
        return corr
    market = corr[np.abs(corr).sum(axis=1).argmax()]
    for _ in range(8):
        market = corr @ (weights := market / np.linalg.norm(market))
    loadings = np.abs(market) / np.sqrt(market @ weights)
    if pivots and n > 3 and (p == 2 or _is_tight(loadings.max() ** 2, n)):
        slopes = corr[pivot := loadings.argmax()]
        rest = np.ix_(*[np.arange(p) != pivot] * 2)
        whole = np.outer(slopes, slopes)
        residual, scale = as_correlations(corr[rest] - whole[rest] + _LEAST * np.eye(p - 1))
        whole[rest] += conditioned(residual, n - 1, pivots - 1) * np.outer(scale, scale)
        return whole
    if p <= _CROWDED * n or not (followers := _followers(corr, n)):
        return _shrunk(corr, n)
    places = np.setdiff1d(np.arange(p), list(followers))
    slopes, own = np.zeros((len(followers), p)), np.zeros(len(followers))
    for row, (name, leaders) in enumerate(sorted(followers.items())):
        slopes[row, leaders] = np.linalg.lstsq(corr[np.ix_(leaders, leaders)], corr[name, leaders])[0]
        own[row] = 1 - slopes[row] @ corr[name]
    return attached(_shrunk(corr[np.ix_(places, places)], n), places, slopes[:, places], own)


def sharpened(corr: np.ndarray, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without the share of each variance that is `idle`, as far as the matrix allows. With the shares that are left."""
    try:
        np.linalg.cholesky(_MOST_REMOVED * corr - (removed := np.diag(idle)))
    except np.linalg.LinAlgError:
        root = np.sqrt(idle)
        values, vectors = np.linalg.eigh(np.linalg.inv(corr) * np.outer(root, root))
        vectors *= root[:, None]
        removed = (vectors * (_MOST_REMOVED / np.maximum(values, _MOST_REMOVED))) @ vectors.T
    sharp, scale = as_correlations(corr - removed)
    return sharp, scale**2


def slopes_on(core: np.ndarray, found: np.ndarray, errors: np.ndarray, n: float) -> tuple[np.ndarray, np.ndarray]:
    """From weak names' rough correlations with the core: their slopes on it, and the variance that is their own.

    Only what the core's factors explain is believed, and any one tie that luck cannot.
    """
    values, vectors = np.linalg.eigh(core)
    factors = vectors[:, values >= min((1 + np.sqrt(len(core) / n)) ** 2, values[-1])]
    slopes = (found @ factors / values[-factors.shape[1] :]) @ factors.T
    for row, rest in enumerate(found - slopes @ core):
        best = np.abs(rest).argmax()
        share = factors[best] ** 2 @ values[-factors.shape[1] :]
        if abs(rest[best]) > _SIGNIFICANT * errors[row] * np.sqrt(1 - min(share, 1.0)) and share < 0.999:
            tie = -factors @ factors[best]
            tie[best] += 1
            slopes[row] += tie * rest[best] / (1 - share)
    explained = np.einsum("ij,ij->i", slopes @ core, slopes)
    most = 1 - np.minimum(errors**2, 0.5)
    slopes *= np.sqrt(np.minimum(most / np.maximum(explained, 1e-300), 1))[:, None]
    return slopes, 1 - np.minimum(explained, most)
