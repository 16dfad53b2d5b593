"""Where a LeRobot set keeps each episode's videos. In v2 each has its own file, and in v3 a part of a shared one."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from robofot.errors import DataError
from robofot.io.formats.lerobot import episode_rows, filled_in, is_video, read_info


class Clip(NamedTuple):
    path: Path
    start: float  # s, of the episode's first frame
    fps: float


def video_info(feature: Mapping[str, Any]) -> dict[str, Any]:
    info = feature.get("info") or feature.get("video_info")
    return info if isinstance(info, dict) else {}


@dataclass(frozen=True, eq=False)
class Videos:
    root: Path
    info: dict[str, Any]
    episodes: dict[Any, dict[str, Any]]

    @classmethod
    def of(cls, root: Path) -> "Videos":
        return cls(root, read_info(root), {row.get("episode_index"): row for row in episode_rows(root)})

    @property
    def features(self) -> dict[str, Any]:
        return {key: feature for key, feature in self.info["features"].items() if is_video(feature)}

    def clip(self, episode: int, key: str) -> Clip:
        row = self.episodes.get(episode, {})
        own = {name: row.get(f"videos/{key}/{name}") for name in ("chunk_index", "file_index", "from_timestamp")}
        path = filled_in(self.info, "video_path", episode, {**own, "video_key": key})
        start, fps = own["from_timestamp"] or 0.0, self.info.get("fps")
        if not path or not isinstance(start, int | float) or not isinstance(fps, int | float) or not fps > 0:
            raise DataError(f"{self.root}: meta/ does not say where episode {episode} of {key} is. Download it again.")
        return Clip(self.root / path, float(start), float(fps))
