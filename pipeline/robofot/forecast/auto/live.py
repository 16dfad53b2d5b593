"""`Blend` for one window at a time, as a robot's control loop asks.

At that size the time goes to calls and not to arithmetic. So this is NumPy, with every constant worked out beforehand
and the members summed as early as they can be. A test holds it to the module's numbers.
"""

import numpy as np
from torch import Tensor

from robofot.data.trajectory import Array
from robofot.forecast.auto.model import (
    ASINH_GAIN,
    MAX_POSITION,
    MOTION_GAIN,
    POSITION_GAIN,
    RECENT_STEPS,
    RESTING_SHARE,
    STEP_GAIN,
    Blend,
    arm_weight,
    network_weight,
)
from robofot.forecast.networks import NumpyLayers


def _array(values: Tensor) -> Array:
    return values.detach().numpy()


class LiveBlend:
    def __init__(self, blend: Blend) -> None:
        arm, joint, past, future = blend.arm, blend.joint, blend.arm.past, blend.arm.future
        weights, identity = _array(blend.weights), np.eye(past, dtype=np.float32)
        self.joints, self.steps, self.recent = len(blend.top_speed), past - 1, min(RECENT_STEPS, past - 1)
        self.linear_share, self.network_share = float(weights[0]), float(weights[1:].sum())
        self.arm_share = float(weights[2:].sum())
        # Offsets from the last sample to velocities, accelerations, and a column for that sample.
        self.differences = np.hstack([np.diff(identity), np.diff(identity, 2), 0 * identity[:, :1]])[:-1]
        self.running_sum = np.triu(np.ones((future, future), np.float32))
        self.filter, self.top_speed = _array(blend.filter), _array(blend.top_speed)[:, None]
        self.position_scale = _array(arm.position_scale[0])
        self.poses = np.ascontiguousarray(_array(blend.poses).T)

        self.arm, self.joint = (NumpyLayers(it.layers.weights, it.layers.biases) for it in (arm, joint))
        self.arm_filter, self.centre = _array(arm.filter), _array(arm.centre)[..., 0]
        scales = np.concatenate([_array(arm.speed), _array(arm.acceleration)], axis=2)
        self.scales = (MOTION_GAIN / scales).repeat(past - 1, axis=2)
        self.position_gain = POSITION_GAIN / _array(arm.position_scale)[..., 0]
        self.member_weights = weights[2:].repeat(blend.folds) / blend.folds
        self.gain = _array(arm.gain).repeat(future, axis=2)
        self.residual = _array(arm.residual * STEP_GAIN / future**0.5).repeat(future, axis=2)

        self.joint_filter = _array(joint.filter.mean(dim=0))
        self.typical, self.smoothness, self.joint_gain = (_array(it)[:, 0] for it in joint.whole_arm())

    def _arm(self, offsets: Array, motion: Array, last: Array) -> Array:
        """The arm networks' offsets (d, future), summed by their weights."""
        features = np.arcsinh(motion * self.scales)
        features *= ASINH_GAIN
        position = (last - self.centre) * self.position_gain
        features[..., -1] = np.minimum(np.maximum(position, -MAX_POSITION), MAX_POSITION)
        members, linear = len(features), offsets @ self.arm_filter
        outputs = self.arm(features.reshape(members, 1, -1)).reshape(members, 2, self.joints, -1)
        linear += linear * self.gain * outputs[:, 0]
        linear += (outputs[:, 1] * self.residual) @ self.running_sum
        return (self.member_weights @ linear.reshape(members, -1)).reshape(self.joints, -1)

    def _joint(self, offsets: Array, motion: Array) -> Array:
        steps, add = self.steps, np.add.reduce
        squares = motion[:, :steps] ** 2
        arm_speed = np.sqrt(add(squares) / self.joints)
        arm = add(arm_speed[-RECENT_STEPS:]) / self.recent + RESTING_SHARE * self.typical
        own = np.sqrt(add(squares[:, -RECENT_STEPS:], 1, keepdims=True) / self.recent + RESTING_SHARE * arm * arm)
        unit = np.where(motion[:, steps - 1 : steps] < 0, -own, own)
        features = np.empty((len(own), self.joints, 3 * steps + 1), np.float32)
        features[..., : 2 * steps] = motion / unit
        features[..., steps : 2 * steps] *= self.smoothness
        features[..., 2 * steps - 1 : -2] = arm_speed / arm
        features[..., -2:] = 0
        np.arcsinh(features, out=features)
        features[..., -2:-1], features[..., -1:] = np.log(own / arm), np.log(arm / self.typical)
        corrections = add(self.joint(features) * (unit * self.joint_gain)) / len(own)
        return offsets @ self.joint_filter + corrections @ self.running_sum

    def __call__(self, past: Array) -> Array:
        """(past, d) to (future, d)."""
        last = past[-1].astype(np.float32)
        offsets = (past[:-1] - past[-1]).T.astype(np.float32)
        motion, linear = offsets @ self.differences, offsets @ self.filter
        joint, arm = self._joint(offsets, motion), self._arm(offsets, motion, last)
        gaps = (self.poses - last[:, None]) / self.position_scale
        familiar = arm_weight(float(np.add.reduce(gaps * gaps).min()) / self.joints)
        velocity_ratio = float((np.abs(motion[:, : self.steps]) / self.top_speed).max())
        slow = network_weight(min(velocity_ratio, 1e5))  # beyond which its power would overflow
        linear_share = self.linear_share + (1 - slow) * self.network_share
        joint_share = slow * (self.network_share - familiar * self.arm_share)
        return past[-1] + (linear_share * linear + joint_share * joint + slow * familiar * arm).T
