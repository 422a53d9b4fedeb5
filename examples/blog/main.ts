// npx tsx examples/blog/main.ts
//
// Publishes a post two hours from now in four ways, and backdates another.
import { createApp, router } from "factline";
import { withStore } from "../with-store.js";
import { FrontPage, frontPage, Refresher, RefreshFrontPage } from "./by-cron.js";
import { PlannedPost, SchedulePost } from "./by-scheduled-command.js";
import { Blog, PassTime, QueuePost } from "./by-time-as-command.js";
import { statusAt } from "./on-read.js";
import { Post, WritePost } from "./post.js";

const HOUR = 3_600_000;

await withStore("blog", async (store) => {
  const routes = router().route(Post).route(Refresher).route(PlannedPost).route(Blog);
  const defaults = { consistency: "strong", timeout: "30s" } as const;
  const app = createApp({ store, router: routes, reactors: [FrontPage], defaults });
  await app.start();

  const hoursOn = (hours: number): Date => new Date(Date.now() + hours * HOUR);
  const post = { postId: "spring", title: "Spring is here", publishAt: hoursOn(2) };
  await app.dispatch(WritePost(post));
  await app.dispatch(SchedulePost(post));
  await app.dispatch(QueuePost({ ...post, blogId: "garden" }));
  await app.schedule("refresh", RefreshFrontPage({}), { cron: "@hourly" });
  await app.schedule("tick", PassTime({ blogId: "garden" }), { cron: "@hourly" });

  for (const hours of [1, 4]) {
    // Rather than wait, run what is due by then, and let the front page take it in.
    await app.runDue(hoursOn(hours));
    await app.dispatch(RefreshFrontPage({}));
    const { published } = (await app.load(Blog, "garden")).state;
    console.log(`After ${hours} h`);
    console.log(`  read model by cron: ${frontPage.get("spring")?.status}`);
    console.log(`  computed on read:   ${statusAt((await app.load(Post, "spring")).state, hoursOn(hours))}`);
    console.log(`  scheduled command:  ${(await app.load(PlannedPost, "spring")).state.status}`);
    console.log(`  time as a command:  ${published.has("spring") ? "published" : "scheduled"}`);
  }
  for (const name of ["refresh", "tick"]) await app.cancelSchedule(name);

  const [lastWeek, yesterday] = [hoursOn(-168), hoursOn(-24)];
  await app.dispatch(WritePost({ postId: "winter", title: "Frost", publishAt: lastWeek }), { effectiveAt: lastWeek });
  const held = await app.load(Post, "winter", { effectiveAt: yesterday });
  const believed = await app.load(Post, "winter", { effectiveAt: yesterday, recordedAt: yesterday });
  console.log(`The backdated post, yesterday, as we know now:  ${statusAt(held.state, yesterday)}`);
  console.log(`The backdated post, yesterday, as we knew then: ${statusAt(believed.state, yesterday)}`);
  await app.stop();
});
