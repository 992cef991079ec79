"""The paper's method as a plain scikit-learn loop. It shares no code with the package."""

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

ALPHAS = np.geomspace(0.1, 1000, 41)


def predictor_mask(shape, row, column, predictor=16, mirror=16, exclusion=9):
    y, x = np.indices(shape)
    near = np.hypot(y - row, x - column)
    far = np.hypot(y - (shape[0] - 1 - row), x - (shape[1] - 1 - column))
    return ((near < predictor) | (far < mirror)) & (near >= exclusion)


def plain_residuals(
    x,
    y,
    signals,
    masking=False,
    conditions=None,
    limit=0.3,
    n_splits=3,
    regressor=None,
    one_scale=False,
):
    """Return (1 + hypotheses, frames) residuals for predictors x of shape (frames, pixels)."""
    regressor = RidgeCV(alphas=ALPHAS) if regressor is None else regressor
    conditions = np.empty((len(y), 0)) if conditions is None else conditions
    residuals = np.full((1 + len(signals), len(y)), np.nan)
    for fold in range(n_splits):
        held = np.arange(len(y)) % n_splits == fold
        train = ~held
        both = np.hstack([x, conditions])
        z = StandardScaler().fit(both if one_scale else both[train]).transform(both)
        vanilla = clone(regressor).fit(z[train], y[train]).predict(z[held])
        residuals[0, held] = y[held] - vanilla
        for h, signal in enumerate(signals):
            allowed = [abs(np.corrcoef(c, signal)[0, 1]) <= limit for c in conditions.T]
            own = z if all(allowed) else z[:, [True] * x.shape[1] + allowed]
            if masking:
                kept = train & (signal < 0.2)
                if kept.sum() < 0.33 * train.sum():
                    continue
                noise = clone(regressor).fit(own[kept], y[kept]).predict(own[held])
            else:
                with_signal = np.column_stack([own[train], 1000 * signal[train]])
                model = clone(regressor).fit(with_signal, y[train])
                noise = own[held] @ model.coef_[:-1] + model.intercept_
                if model.coef_[-1] < 0:
                    noise = vanilla
            residuals[1 + h, held] = y[held] - noise
    return residuals
