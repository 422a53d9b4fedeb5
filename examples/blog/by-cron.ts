// A read model that cron brings up to date. The log knows nothing of publishing; only the front page does.
import { aggregate, command, event, reactor } from "factline";
import { z } from "zod";
import { PostWritten } from "./post.js";

export const RefreshFrontPage = command("RefreshFrontPage", {});
const RefreshFellDue = event("RefreshFellDue", { at: z.date() });

export const Refresher = aggregate("refresher", { identity: () => "front-page", initial: () => null }).handle(
  RefreshFrontPage,
  (_state, _refresh, { dueAt, now }) => RefreshFellDue({ at: dueAt ?? now }),
);

export const frontPage = new Map<string, { publishAt: Date; status: "scheduled" | "published" }>();

/** In one order, since a refresh concerns the posts of all streams. A real one would be a `projection`. */
export const FrontPage = reactor("front-page", { partitionBy: "none", consistency: "strong" })
  .on(PostWritten, ({ postId, publishAt }) => frontPage.set(postId, { publishAt, status: "scheduled" }))
  .on(RefreshFellDue, ({ at }) => {
    for (const post of frontPage.values()) if (post.publishAt <= at) post.status = "published";
  });
