"""The words with which people name what a robot records."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIMES = _words("time times timestamp timestamps stamp stamps elapsed clock datetime ts utc zeit tiempo 时间 时间戳")
SECONDS = _words("sec secs second seconds")
FRACTIONS = {
    **dict.fromkeys(("nsec", "nsecs", "nanosec", "nanosecs", "nanoseconds", "nanos", "ns"), 1e9),
    **dict.fromkeys(("usec", "usecs", "microsec", "microseconds"), 1e6),
}
VELOCITIES = _words(
    "vel vels velo velocity velocities qvel qd dq qdot qp dtheta thetadot dot omega speed speeds spd twist rate rpm "
    "geschwindigkeit velocidad vitesse 速度"
)
EFFORTS = _words(
    "eff effort efforts torque torques torq trq tor tau tao force forces frc qfrc wrench moment moments load loads ft "
    "current currents curr cur amp amps pwm drehmoment 力矩 电流"
)
CURRENT = _words("current curr cur")  # before a position, these mean "now"
OF_DRIVES = _words("temp temperature temperatures volt voltage voltages")
OTHERS = _words(
    "acc accel acceleration accelerations qacc qdd ddq qddot ddot jerk temp temps temperature temperatures volt "
    "voltage voltages power energy mode modes error errors err diff delta deviation offset offsets limit limits min "
    "max mean std var cov covariance gain gains kp kd ki stiffness damping friction gravity coriolis mass inertia "
    "jacobian contact contacts collision imu gyro gyroscope accelerometer reward rewards done dones success terminal "
    "terminated truncated digital analog bit bits register sin cos noise dt duration latency image images rgb depth "
    "camera cam pixel intrinsics extrinsics emg battery home initial init default safety tolerance 温度 加速度"
)
COUNTERS = _words(
    "index idx id seq sequence frame frames step steps timestep sample row line date episode demo trial trajectory "
    "recording count counter iter iteration tick cycle no number num status label phase flag valid unnamed point "
    "waypoint case"
)
ANGLE_UNITS = _words("deg degree degrees rad radian radians")
ANGLES = _words("q qs qpos angle angles ang theta thetas th θ jp jpos winkel angulo 角度") | ANGLE_UNITS
POSITIONS = _words("pos position positions posn posicion 位置")
STATES = _words("state states obs observation observations proprio")
JOINTS = _words("joint joints j jnt jt axis axes dof gelenk achse articulacion junta giunto 关节")
DRIVES = _words("motor motors servo servos actuator link encoder enc")
ARM_PARTS = _words(
    "shoulder elbow wrist forearm upperarm hip knee ankle thigh calf shank shin haa hfe kfe abad mcp pip dip outer"
)
SLIDING = _words("rail slide slider prismatic linear gantry track")
TRUNK_PARTS = _words("waist torso neck head lift spine lumbar abdomen") | SLIDING - {"linear"}
SIDES = _words("left right l r fl fr rl rr hl hr lf rf lh rh bl br front rear hind back upper lower")
LIMBS = _words("arm arms leg legs hand foot base robot")
TURNS = _words("roll pitch yaw pan tilt flex flexion rotate rotation rot adduction abduction")
POSES = _words(
    "tcp ee eef effector endeffector endpoint endpose eepose tool tooltip tip flange pose poses cartesian cart xyz "
    "xyzrpy xyzabc orientation ori quat quaternion rpy euler rotvec translation transform coord coords odom com "
    "object obj marker 末端"
)
COMMANDED = _words(
    "cmd cmds command commands commanded target targets tgt desired des ref reference goal setpoint sp set action "
    "actions ctrl demand planned plan leader master predicted pred soll"
)
MEASURED = _words(
    "actual act measured meas msr mes feedback fb fbk real sensed present follower puppet slave articulation ist"
)
FILLERS = _words("data value values val field msg array list vector the of")
UNITS_OF = {
    "velocity": _words("rad/s deg/s °/s m/s mm/s rpm rad/sec deg/sec"),
    "effort": _words("nm n.m n·m n*m n-m n a ma"),
    "other": _words("°c c v w hz rad/s^2 rad/s2 deg/s^2 deg/s2 m/s^2 m/s2"),
}
KNOWN = frozenset().union(
    *(TIMES, SECONDS, FRACTIONS, VELOCITIES, EFFORTS, OTHERS, COUNTERS, ANGLES, POSITIONS, STATES, JOINTS, DRIVES),
    *(ARM_PARTS, TRUNK_PARTS, SIDES, LIMBS, TURNS, POSES, COMMANDED, MEASURED, FILLERS),
)
