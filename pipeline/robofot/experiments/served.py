"""What MLflow calls to load a logged predictor. Logged models name this module, so it must stay."""

from typing import Any

from robofot.forecast.forecaster import Forecaster


class ServedForecaster:
    def __init__(self, forecaster: Forecaster) -> None:
        self.forecaster = forecaster

    def get_raw_model(self) -> Forecaster:
        return self.forecaster

    def predict(self, windows: Any, params: Any = None) -> Any:
        return self.forecaster.predict(windows)


def _load_pyfunc(path: str) -> ServedForecaster:
    return ServedForecaster(Forecaster.load(path))
