export const NORMAL = 1000;
export const GOING_AWAY = 1001;
export const PROTOCOL_ERROR = 1002;
/** Never sent: the link ended with no close frame. */
export const ABNORMAL = 1006;
export const INVALID_TEXT = 1007;
export const MESSAGE_TOO_BIG = 1009;
export const HOOK_FAILED = 1011;
export const CLOSED_RECONNECT = 4400;
export const REFUSED = 4401;
export const CLOSED_BY_APP = 4403;
export const EXPIRED = 4408;
export const FLOODING = 4429;
export const SLOW_READER = 4430;
