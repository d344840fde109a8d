import type { Page } from 'playwright-core';

/** The tracker's page, as its user handles it. Make it before the page loads, so that it records everything. */
export function trackerOf(page: Page) {
  /** The names of the operations of each HTTP request. */
  const requests: string[] = [];
  page.on('request', (request) => {
    if (!request.url().endsWith('/graphql')) return;
    const operations = [request.postDataJSON()].flat();
    requests.push(operations.map(({ operationName }) => operationName).join());
  });

  /** The text of every message that came over a socket. */
  const received: string[] = [];
  /** The names of the operations that are running on the latest socket, by id. */
  const running = new Map<string, string>();
  page.on('websocket', (socket) => {
    running.clear();
    socket.on('framereceived', ({ payload }) => received.push(String(payload)));
    socket.on('framesent', (frame) => {
      const { type, id, payload } = JSON.parse(String(frame.payload));
      if (type === 'subscribe') running.set(id, payload.operationName);
      if (type === 'complete') running.delete(id);
    });
  });

  const region = (name: string) => page.getByRole('region', { name });
  const row = (title: string) => region('Issues').getByRole('listitem').filter({ hasText: title });
  return {
    page,
    requests,
    received,
    row,
    running: () => [...running.values()].sort(),
    /** The comments in each result of the subscription. */
    commentResults: () =>
      received.flatMap((text) => {
        const comments = JSON.parse(text).payload?.data?.comments;
        return comments ? [comments.map((comment) => comment.text)] : [];
      }),
    titles: () => page.locator('.title').allTextContents(),
    authors: () => region('Issues').locator('cite').allTextContents(),
    starred: () => page.locator('li:has(.star[aria-pressed=true]) .title').allTextContents(),
    comments: () => region('Comments').locator('li p').allTextContents(),
    members: () => region('Members').locator('.dot').allTextContents(),
    online: () => region('Members').locator('.dot.on').allTextContents(),
    pages: () => page.locator('.pages small').textContent(),
    press: (name: string) => page.getByRole('button', { name, exact: true }).click(),
    pressIn: (title: string, name: string) => row(title).getByRole('button', { name, exact: true }).click(),
    async add(label: 'New issue' | 'New comment', text: string) {
      await page.getByLabel(label).fill(text);
      await page.getByLabel(label).press('Enter');
    },
  };
}
