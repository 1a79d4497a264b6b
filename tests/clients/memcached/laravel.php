<?php
// Laravel's cache on its memcached store. Usage: php laravel.php PORT

require __DIR__ . '/expect.php';
require 'Illuminate/Cache/autoload.php';

use Illuminate\Cache\{MemcachedConnector, MemcachedStore, RateLimiter, Repository};

$connection = (new MemcachedConnector())->connect([['host' => '127.0.0.1', 'port' => (int) $argv[1], 'weight' => 1]]);
$cache = new Repository(new MemcachedStore($connection, 'app'));

expect([$cache->put('user', ['name' => 'Ada'], 600), $cache->get('user')], [true, ['name' => 'Ada']]);
expect([$cache->add('user', 'x', 600), $cache->add('count', 5, 600)], [false, true]);
expect([$cache->increment('count', 10), $cache->decrement('count'), $cache->get('count')], [15, 14, 14]);
expect([$cache->pull('count'), $cache->has('count')], [14, false]);
expect($cache->putMany(['a' => 1, 'b' => 'two'], 600), true);
expect($cache->many(['a', 'missing', 'b']), ['a' => 1, 'missing' => null, 'b' => 'two']);
expect($cache->remember('report', 600, fn () => 'first'), 'first');
expect($cache->remember('report', 600, fn () => 'second'), 'first');
expect([$cache->forever('kept', 1), $cache->forget('kept'), $cache->forget('kept')], [true, true, false]);

$lock = $cache->lock('job', 600);
$rival = $cache->lock('job', 600);
expect([$lock->get(), $rival->get(), $rival->release()], [true, false, false]);
expect($cache->restoreLock('job', $lock->owner())->release(), true);
expect($rival->get(fn () => 'ran'), 'ran');
expect($cache->lock('brief', 1)->get(), true);
expect($cache->lock('brief', 600)->block(30), true);

$cache->tags(['people'])->put('ada', 1, 600);
expect($cache->tags(['people'])->get('ada'), 1);
$cache->tags(['people'])->flush();
expect($cache->tags(['people'])->get('ada'), null);

$limiter = new RateLimiter($cache);
expect([$limiter->hit('login'), $limiter->hit('login'), $limiter->tooManyAttempts('login', 2)], [1, 2, true]);

expect([$cache->flush(), $cache->get('user')], [true, null]);
echo "passed\n";
