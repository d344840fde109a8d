export { type GapReason, type ResumeOptions, withResume } from './with-resume.js';
