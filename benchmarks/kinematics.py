"""The speed of the kinematics, beside Pinocchio's if that is installed: python benchmarks/kinematics.py"""

import importlib.util
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from robofot.kinematics.matching import rig_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import get_robot
from robofot.workflow.report.tables import Table

POSES = 20_000


def microseconds(work: Callable[[], object]) -> float:
    """For each pose; the best of three runs."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return 1e6 * min(times) / POSES


def with_pinocchio(rig: Rig, poses: np.ndarray) -> float:
    """The end effector's position and Jacobian, one pose at a time, since its Python interface has no batches."""
    import pinocchio

    model = pinocchio.buildModelFromUrdf(str(rig.robot.urdf))
    state, frame, whole = model.createData(), model.getFrameId(rig.end_effectors[0]), np.zeros((len(poses), model.nq))
    whole[:, [model.joints[model.getJointId(name)].idx_q for name in rig.joints]] = poses

    def linearised(pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian = pinocchio.computeFrameJacobian(model, state, pose, frame, pinocchio.LOCAL_WORLD_ALIGNED)
        return state.oMf[frame].homogeneous, jacobian

    np.testing.assert_allclose(linearised(whole[0])[0][:3, 3], rig.end_effector_positions(poses[0])[0], atol=1e-9)
    return microseconds(lambda: [linearised(pose) for pose in whole])


def measure(name: str) -> list[object]:
    rig, rng = rig_for(get_robot(name).arms[-1], name), np.random.default_rng(0)
    chain, poses = rig.chains[0], rng.uniform(rig.limits("lower"), rig.limits("upper"), (POSES, len(rig.joints)))
    goals, start = chain.forward(poses), poses + rng.normal(0, 0.2, poses.shape)
    misses = np.linalg.norm(chain.forward(chain.inverse(*goals, start))[0] - goals[0], axis=1)
    return [
        name,
        microseconds(lambda: chain.forward(poses)),
        microseconds(lambda: chain.linearised(poses)),
        with_pinocchio(rig, poses) if importlib.util.find_spec("pinocchio") else None,
        microseconds(lambda: chain.inverse(*goals, start)),
        f"{np.mean(misses < 1e-3):.1%}",
    ]


if __name__ == "__main__":
    header = ["robot", "forward", "with Jacobian", "Pinocchio's", "inverse", "within 1 mm"]
    with threadpool_limits(1):
        print(Table("Microseconds a pose", header, list(map(measure, ("baxter", "panda", "ur5", "so101")))).markdown())
