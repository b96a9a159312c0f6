"""The progress bar of ``verbose=True``, for a terminal or a notebook."""

import importlib.util
import math

_SECONDS_BETWEEN_FRAMES = 0.1
_LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left{postfix}"


class ProgressBar:
    def __init__(self) -> None:
        # Without widgets a notebook shows the text bar well, but `tqdm.auto` would complain.
        if importlib.util.find_spec("ipywidgets") is None:
            from tqdm import tqdm
        else:
            from tqdm.auto import tqdm

        self._bar = tqdm(total=1.0, bar_format=_LAYOUT, smoothing=0)
        self._shown = -math.inf

    def is_due(self, now: float) -> bool:
        if now - self._shown < _SECONDS_BETWEEN_FRAMES:
            return False
        self._shown = now
        return True

    def show(self, share: float, residual: float, draws: int) -> None:
        figures = [f"residual {residual:.1e}"] if residual < math.inf else []
        figures += [f"{draws:,} draws"] if draws else []
        self._bar.n = share
        self._bar.set_postfix_str(", ".join(figures))

    def announce(self, line: str) -> None:
        self._bar.write(line)

    def close(self) -> None:
        self._bar.close()
