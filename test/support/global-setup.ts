/** Gives the tests one Postgres: the one in FACTLINE_TEST_DATABASE_URL. */
export default async function setup(project) {
  project.provide("databaseUrl", process.env.FACTLINE_TEST_DATABASE_URL);
}
