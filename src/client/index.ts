export { isLongLived } from './operation-type.js';
export type { GapReason, ResumePayload } from './types.js';
export { type ResumeOptions, withResume } from './with-resume.js';
