"""The peers that are on PyPI, behind our interface."""

from typing import Any

import numpy as np
from emulant import Prediction
from harness import Array


class GPBoost:
    """Matérn 5/2 with a range for each input; 3,000 runs and 30 neighbours to estimate, 140 to predict."""

    def _model(self, X: Array) -> Any:
        import gpboost

        return gpboost.GPModel(
            gp_coords=X, cov_function="matern_ard", cov_fct_shape=2.5, gp_approx="vecchia", num_neighbors=30
        )

    def fit(self, X: Array, y: Array) -> None:
        self.X, self.level, self.y = X, y.mean(), y - y.mean()
        chosen = np.random.default_rng(0).choice(len(y), 3000, replace=False)
        model = self._model(X[chosen])
        model.fit(y=self.y[chosen])
        self.parameters = np.asarray(model.get_cov_pars())[0]

    def predict(self, X: Array, return_std: bool) -> tuple[Array, Array]:
        model = self._model(self.X)
        model.set_prediction_data(vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=140)
        result = model.predict(y=self.y, gp_coords_pred=X, cov_pars=self.parameters, predict_var=True)
        return result["mu"] + self.level, np.sqrt(result["var"])


class LaGPy:
    """ALC from 6 to 50 neighbours, with a local lengthscale, one target at a time."""

    def fit(self, X: Array, y: Array) -> None:
        self.X, self.y = X, y

    def predict(self, X: Array, return_std: bool) -> tuple[Array, Array]:
        import laGPy

        results = [laGPy.laGP(x[None], self.X, self.y, start=6, end=50, method="alc") for x in X]
        mean, variance = (np.ravel([result[key] for result in results]) for key in ("mean", "s2"))
        return mean, np.sqrt(variance)


class Egobox:
    """One Matérn 5/2 process with a constant trend."""

    def fit(self, X: Array, y: Array) -> "Egobox":
        import egobox

        self.model = egobox.Gpx.builder(corr_spec=egobox.CorrelationSpec.MATERN52, seed=0).fit(X, y)
        return self

    def predict_distribution(self, X: Array) -> Prediction:
        mean, variance = np.ravel(self.model.predict(X)), np.ravel(self.model.predict_var(X))
        return Prediction(mean, np.maximum(variance, 0), np.zeros_like(mean), np.full_like(mean, np.inf))
