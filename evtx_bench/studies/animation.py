"""A day as a GIF."""

import io
import math
from pathlib import Path

from PIL import Image

from evtx_bench.report.reports.colors import agent_colors
from evtx_bench.scoring.contenders import contender
from evtx_gym import InputError, load_scenario, rollout
from evtx_gym.rendering.renderer import FRAMES_PER_SECOND, Renderer
from evtx_gym.support.files import write_atomically

_MOST_FRAMES = 150
_LAST_FRAME_MILLISECONDS = 2500


def save_gif(file: Path, scenario_name: str, agent: str, seed: int, overwrite: bool) -> None:
    """Play one episode and write it, a frame to a step."""
    if file.suffix.lower() != ".gif":
        raise InputError(f"{file}: the name must end in .gif.")
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists. Choose another name, or pass --overwrite.")
    scenario = load_scenario(scenario_name)
    trace = rollout(contender(agent, agent).make(scenario), scenario, seed)
    renderer = Renderer("rgb_array", f"{agent} on {scenario.name}", agent_colors([agent])[agent])
    renderer.begin(trace.episode)
    frames, stride = [], math.ceil(scenario.steps / _MOST_FRAMES)
    for step in range(scenario.steps):
        renderer.record(trace.power_kw[:, step])
        if (scenario.steps - 1 - step) % stride == 0:
            frames.append(Image.fromarray(renderer.render()))
    durations = [1000 // FRAMES_PER_SECOND] * (len(frames) - 1) + [_LAST_FRAME_MILLISECONDS]
    buffer = io.BytesIO()
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    write_atomically(file, buffer.getvalue(), replace=overwrite)
