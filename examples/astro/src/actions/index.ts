import { z } from 'astro/zod';
import { defineAction } from 'astro:actions';
import { postTask, PROJECT_IDS } from '../lib/backend';
import { getPubSub } from '../lib/pubsub';

export const server = {
  addTask: defineAction({
    accept: 'form',
    input: z.object({ projectId: z.enum(PROJECT_IDS), title: z.string().trim().min(1).max(100) }),
    async handler({ projectId, title }) {
      await postTask(projectId, title);
      await getPubSub().publish('board.changed', { projectId });
    },
  }),
};
